"""Inputs and signals that were not held from their stamp to the next, as the task says.

Over a step, such a one has on average gone some *share* of the way to its next row's value: half if
it is smooth, and all if it acted until its stamp. Either way, the errors follow that next value. A
regression looks for this, and a trial fit decides.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import chdtri

from agents.diagnostics import input_laws
from agents.diagnostics.columns import TINY, log_likelihood_ratio
from agents.diagnostics.finding import Finding, warn_of
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.regression import (
    added_chi_squared,
    orthonormal_basis,
    past_input,
    past_outputs,
    residual,
)
from gym_taskexp.checks import Array, listed
from gym_taskexp.models.dead_time import NOT_NAMED
from gym_taskexp.trajectory import Trajectory, inputs_at_readings

_INTERPOLATED = 0.5
_UNTIL = 1.0
_SIGNIFICANCE = 1e-4  # the chance that a sound log costs a trial fit
_EVIDENCE = 10.0  # nats
_LEAST_EVIDENCE_A_ROW = 0.1  # nats, which is errors that are a tenth smaller
_ORDER = 3  # the past rows that the regression allows for
_MOST_ROWS = 20_000


def unheld_inputs(log: FittedLog) -> Finding | None:
    """The inputs and signals under which the log fits far better if they are not held."""
    if not (suspects := _suspects(log)):
        return None
    errors = _evened_errors(log)
    needed = max(_EVIDENCE, _LEAST_EVIDENCE_A_ROW * np.isfinite(errors).any(axis=1).sum())
    floor = np.maximum(log.resolution / 10, log.least_error)
    found: dict[float, list[str]] = {_INTERPOLATED: [], _UNTIL: []}
    for j in suspects:
        evidence = {
            share: log_likelihood_ratio(_trial_errors(log, j, share), errors, floor)
            for share in _possible_shares(log, j)
        }
        best = max(evidence, key=evidence.__getitem__)
        if evidence[best] > needed:
            found[best].append(log.drive_names[j])

    lines = []
    start = f"the estimate is biased, as the fit to {log.describe_sources()} is far better with"
    if names := found[_INTERPOLATED]:
        task = log.task
        already = compress((*task.input_names, *task.exogenous_names), task.is_interpolated)
        fix = f"give Task(interpolate={[*already, *names]})"
        lines.append(f"{start} {listed(names, 'and')} interpolated between rows: {fix}")
    if names := found[_UNTIL]:
        fix = f"read the log with until={names} (--until {' '.join(names)})"
        lines.append(f"{start} {listed(names, 'and')} acting until each stamp: {fix}")
    return warn_of(lines)


def _possible_shares(log: FittedLog, j: int) -> list[float]:
    """Those that a user could declare. The check for dead time judges an input that has some."""
    dynamics = log.task.dynamics
    is_input = j < log.task.input_dim
    if log.is_interpolated(j) or all(run.has_held_inputs for run in log.runs):
        return []
    if is_input and (dynamics.delays.fixed[j] or dynamics.delays.named[j] != NOT_NAMED):
        return []
    if not dynamics.is_continuous:
        return [] if _is_felt(log, j) else [_UNTIL]
    # A sensor feels the input that acted last, but only the signal on its own row.
    return [_INTERPOLATED] if _is_felt(log, j) and not is_input else [_INTERPOLATED, _UNTIL]


def _is_felt(log: FittedLog, j: int) -> bool:
    """Whether a sensor may feel column `j` of the drive directly."""
    dynamics = log.task.dynamics
    if j < log.task.input_dim:
        return dynamics.layout.holds_input
    return log.drive_names[j] in dynamics.signals_sensed


def _suspects(log: FittedLog) -> list[int]:
    """The columns of the drive whose change over a step explains the error at its end."""
    columns = range(len(log.drive_names))
    has_error = ~np.isnan(log.errors).all(axis=1)
    rows = np.flatnonzero(has_error & log.is_applied & (log.steps > 0))[:_MOST_ROWS]
    candidates = [j for j in columns if _possible_shares(log, j)]
    if not candidates or len(rows) < 3 * _ORDER * (len(columns) + log.task.output_dim):
        return []
    past = [past_input(log, rows, j, np.arange(_ORDER)) for j in columns]
    basis = orthonormal_basis(np.hstack([past_outputs(log, rows, _ORDER), *past]))
    errors = residual(basis, np.nan_to_num(log.errors[rows] / log.noise_std))
    threshold = chdtri(log.task.output_dim, _SIGNIFICANCE / len(candidates))

    suspects = []
    for j in candidates:
        changes = log.drive[rows, j] - log.drive[rows - 1, j]
        effects = np.column_stack([changes, changes * log.intervals[rows - 1]])
        if added_chi_squared(basis, effects, errors).max() <= threshold or _is_feedback(log, j):
            continue
        # Under looser feedback the next input follows the error too, but opposes it.
        advanced, own_rows = _advanced(log, j, _INTERPOLATED)
        predicted = advanced.under(log.posterior).prediction.one_step[own_rows]
        effect = np.nan_to_num(predicted - log.prediction.one_step)[rows] / log.noise_std
        if np.sum(effect * errors) > 0:
            suspects.append(j)
    return suspects


def _is_feedback(log: FittedLog, j: int) -> bool:
    """Whether column `j` is an input that gives its row's readings away, and so foretells them."""
    if j >= log.task.input_dim or _is_felt(log, j):
        return False
    law = input_laws.fit_law(log, j, log.outputs)
    if law is None or not law.output_weights.any():
        return False
    return not input_laws.is_set_in_advance(log, j, law)


def _trial_errors(log: FittedLog, j: int, share: float) -> Array:
    advanced, own_rows = _advanced(log, j, share)
    return _evened_errors(advanced)[own_rows]


def _evened_errors(log: FittedLog) -> Array:
    """Each error at the geometric mean of the sizes expected, so that a fit pays for its spread."""
    stds = np.ma.masked_where(np.isnan(log.errors), log.prediction.error_std.clip(TINY))
    evened = log.prediction.errors * (np.exp(np.log(stds).mean(axis=0)) / stds)
    return np.asarray(evened.filled(np.nan))


def _advanced(log: FittedLog, j: int, share: float) -> tuple[FittedLog, Array]:
    """`log` with column `j` moved on by `share` of each step's change, and its own rows in that."""
    ahead = log.drive.copy()
    ahead[:-1, j] += share * np.diff(log.drive[:, j]) * log.is_applied[:-1]
    advanced = log.with_drive(ahead)
    if not _is_felt(log, j):
        return advanced, np.arange(len(log))
    step = log.task.dynamics.compiled.sample_time
    runs = [_with_jumps(*pair, step) for pair in zip(log.runs, advanced.runs, strict=True)]
    return log.with_runs(runs), 2 * np.arange(len(log)) - log.run_index


def _with_jumps(logged: Trajectory, advanced: Trajectory, step: float) -> Trajectory:
    """Two rows at each stamp: the reading under the `logged` values, and then those that act."""

    def interleaved(at_readings: Array, between: Array) -> Array:
        rows = np.repeat(at_readings, 2, axis=0)[:-1]
        rows[1::2] = between[: len(logged)]
        return rows

    times = logged.times
    if times is None:
        times = np.arange(len(logged) + 1) * (logged.sample_time or step)
    signals = logged.exogenous
    return replace(
        logged,
        states=interleaved(logged.states, np.full_like(logged.states, np.nan)),
        inputs=interleaved(inputs_at_readings(logged), advanced.inputs)[:-1],
        lines=None,
        exogenous={name: interleaved(signals[name], advanced.exogenous[name]) for name in signals},
        times=interleaved(times, times),
    )
