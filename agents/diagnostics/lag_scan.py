"""At which lags the inputs show in the outputs, by regressions that need no further fit.

A lag counts steps of the model's sample time, and so not rows if those are unevenly spaced.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from agents.diagnostics.columns import TINY, Mask, Rows
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.regression import added_chi_squared, orthonormal_basis, past_outputs
from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.dead_time import MAX_DELAY
from gym_taskexp.trajectory import Trajectory

_MOST_ROWS = 20_000
_MOST_VALUES = 2_000_000  # rows × lags
_SIGNIFICANCE = 0.01  # the chance that a log with no dead time costs a second fit
_HIGH_ORDER = 6  # of an ARX model that can mimic sensor noise and missing lags
_CLOCK_DIGITS = 6


def clock_of(dynamics: Dynamics, run: Trajectory) -> Array:
    """The time of each reading since the first, in steps, less the stamps' rounding."""
    return np.append(0.0, np.cumsum(dynamics.intervals_of(run))).round(_CLOCK_DIGITS)


def longest_lag(log: FittedLog) -> int:
    duration = max(clock_of(log.task.dynamics, run)[-1] for run in log.runs)
    return min(int(duration) // 3, MAX_DELAY)


def busiest_row(log: FittedLog, size: int) -> int:
    """The first of the `size` rows in which the inputs move most."""
    if len(log) <= size + 1:
        return 0
    moves = np.abs(np.diff(log.inputs, axis=0))
    activity = np.cumsum(np.sqrt(moves / (moves.sum(axis=0) + TINY)).sum(axis=1))
    busiest = int(np.argmax(activity[size:] - activity[:-size]))
    return max(busiest - size // 20, 0)


def likely_lags(log: FittedLog) -> dict[int, list[int]]:
    """The inputs whose past explains the fit's errors, the clearest first.

    Each has two lags: the one that best explains the errors, and the one that best explains the
    readings themselves.
    """
    task = log.task
    longest = longest_lag(log)
    order = 1 if task.dynamics.is_state_measured else 3
    declared = np.ceil(log.delays).astype(int)
    rows = _scanned_rows(log, first_step=declared.max(initial=order) + 1)
    if not task.input_dim or longest < 1:
        return {}
    if len(rows) < 2 * (order * task.output_dim + task.input_dim) + 15:
        return {}
    errors = np.nan_to_num(log.errors[rows] / log.noise_std)
    if np.abs(errors).max() < 1:  # exact data
        return {}

    known = np.hstack([past_outputs(log, rows, order), _past_signals(log, rows, order)])
    inputs = np.hstack([_past_input(log, rows, j, lag[None]) for j, lag in enumerate(declared)])
    basis = orthonormal_basis(np.hstack([known, inputs]))
    threshold = chdtri(task.output_dim, _SIGNIFICANCE / ((longest + 1) * task.input_dim))
    lags = {}
    strengths = {}
    for j in range(task.input_dim):
        candidates = _past_input(log, rows, j, np.arange(longest + 1))
        on_errors = added_chi_squared(basis, candidates, errors)
        if on_errors.max() > threshold:
            others = orthonormal_basis(np.hstack([known, np.delete(inputs, j, axis=1)]))
            on_readings = added_chi_squared(others, candidates, past_outputs(log, rows + 1, 1))
            lags[j] = [int(on_errors.argmax()), int(on_readings.argmax())]
            strengths[j] = on_errors.max()
    return {j: lags[j] for j in sorted(lags, key=lambda j: -strengths[j])}


def acts_before(log: FittedLog, is_usable: Mask, delays: Array, inputs: Rows) -> bool:
    """Whether any of `inputs` shows in the readings before its delay is over."""
    rows = np.flatnonzero(is_usable & (log.steps > _HIGH_ORDER))[:_MOST_ROWS]
    first_lags = np.floor(delays).astype(int)
    delayed = [
        _past_input(log, rows, j, lag + np.arange(_HIGH_ORDER)) for j, lag in enumerate(first_lags)
    ]
    known = [past_outputs(log, rows, _HIGH_ORDER), _past_signals(log, rows, _HIGH_ORDER)]
    basis = orthonormal_basis(np.hstack([*known, *delayed]))
    readings = past_outputs(log, rows + 1, 1)
    for j in inputs.tolist():
        if first_lags[j] == 0:
            return True
        early = _past_input(log, rows, j, np.arange(first_lags[j]))
        threshold = max(chdtri(log.task.output_dim, 1e-3 / first_lags[j]), 0.02 * len(rows))
        if added_chi_squared(basis, early, readings).max() > threshold:
            return True
    return False


def _scanned_rows(log: FittedLog, first_step: int) -> Rows:
    """The rows that have an error: of a long log, those where the inputs move most."""
    rows = np.flatnonzero((log.steps >= first_step) & ~np.isnan(log.errors).all(axis=1))
    size = min(_MOST_ROWS, _MOST_VALUES // (longest_lag(log) + 1))
    return np.asarray(rows[rows >= busiest_row(log, size)][:size])


def _past_input(log: FittedLog, rows: Rows, index: int, lags: Array) -> Array:
    """One input (rows × lags), as it was that many steps before the middle of each row's step.

    Before its run it was held.
    """
    clock = np.concatenate([clock_of(log.task.dynamics, run) for run in log.runs])
    run_ends = clock[log.run_edges[1:] - 1]
    clock += (np.cumsum(run_ends) - run_ends)[log.run_index]
    middles = (clock[rows - 1] + clock[rows]) / 2
    earlier_rows = np.searchsorted(clock, middles[:, None] - lags) - 1
    run_starts = (rows - log.steps[rows])[:, None]
    return log.inputs[np.maximum(earlier_rows, run_starts), index]


def _past_signals(log: FittedLog, rows: Rows, order: int) -> Array:
    """The signals that the model reads, at each row and at the `order` rows before it."""
    return np.hstack([log.signals[rows - lag] for lag in range(order + 1)])
