"""A log fitted again with its inputs shifted in time, to find a dead time. Shifts are in steps."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.diagnostics.columns import log_likelihood_ratio
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.lag_scan import clock_of
from agents.estimation.posterior import Effort
from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics
from gym_taskexp.trajectory import Trajectory, inputs_at_readings, part


class ShiftedFit(NamedTuple):
    """A fit that leaves out the first `skipped` steps of each run, which answer unknown inputs.

    Attributes:
        errors: Those of `log`, in the rows of the unshifted log, with NaN in those left out.
        evidence: In nats, how much better it fits than the unshifted log.
    """

    shifts: Array
    skipped: int
    log: FittedLog
    errors: Array
    evidence: float = 0.0


class ShiftedFits:
    def __init__(self, log: FittedLog) -> None:
        self.log = log
        self.unshifted = ShiftedFit(np.zeros(log.task.input_dim), 0, log, log.errors)

    def moved(self, best: ShiftedFit, shifts: Array) -> ShiftedFit:
        """The fit at `shifts`, at the noise levels of `best`, so that the two compare fairly."""
        skipped = max(best.skipped, math.ceil(shifts.max()))
        fit = self._fit(shifts, skipped, best.log, Effort.AT_KNOWN_NOISE)
        gain = self._gain(fit, best)
        if gain > 0 and skipped > best.skipped:
            # A fit to fewer rows does better on those, whatever its shifts.
            gain = self._gain(fit, self._fit(best.shifts, skipped, best.log, Effort.AT_KNOWN_NOISE))
        return fit._replace(evidence=best.evidence + gain)

    def with_own_noise(self, fit: ShiftedFit) -> ShiftedFit:
        refitted = self._fit(fit.shifts, fit.skipped, fit.log, Effort.TRIAL)
        return refitted._replace(evidence=fit.evidence)

    def _fit(self, shifts: Array, skipped: int, near: FittedLog, effort: Effort) -> ShiftedFit:
        log = shifted(self.log, shifts, skipped)
        log = log.under(log.prior.updated_near(near.posterior, log.runs, effort))
        errors = np.full(self.log.outputs.shape, np.nan)
        errors[_kept_rows(self.log, skipped)] = log.errors
        return ShiftedFit(shifts, skipped, log, errors)

    def _gain(self, fit: ShiftedFit, other: ShiftedFit) -> float:
        floor = np.maximum(self.log.resolution / 10, self.log.least_error)
        return log_likelihood_ratio(fit.errors, other.errors, floor)


def shifted(log: FittedLog, shifts: Array, skipped: int) -> FittedLog:
    """`log` with its inputs as they act after `shifts`, less the opening of each run."""
    is_kept = _kept_rows(log, skipped)
    runs = []
    for run, (start, stop) in zip(log.runs, log.run_spans, strict=True):
        if is_kept[start:stop].any():
            first = int(is_kept[start:stop].argmax())
            runs.append(part(_with_late_inputs(log.task.dynamics, run, shifts), first, len(run)))
    return log.with_runs(runs)


def _kept_rows(log: FittedLog, skipped: int) -> Array:
    """Those after the opening, in the runs that still have a step."""
    is_late = np.concatenate([clock_of(log.task.dynamics, run) for run in log.runs]) >= skipped
    has_step = is_late[log.run_edges[1:] - 2]
    return np.asarray(is_late & has_step[log.run_index])


def _with_late_inputs(dynamics: Dynamics, run: Trajectory, shifts: Array) -> Trajectory:
    clock = clock_of(dynamics, run)
    inputs = inputs_at_readings(run)
    for j in np.flatnonzero(shifts):
        if dynamics.rig.is_interpolated[j] and not run.has_held_inputs:
            inputs[:, j] = np.interp(clock - shifts[j], clock, inputs[:, j])
        else:
            edges = np.append(clock, clock[-1] + 1) - shifts[j]
            inputs[:, j] = _mean_between(edges, clock, inputs[:, j])
    return replace(run, inputs=inputs[:-1], last_input=inputs[-1])


def _mean_between(edges: Array, clock: Array, held: Array) -> Array:
    """The mean over each span of a signal that takes the value `held[i]` at `clock[i]`."""
    rows = (np.searchsorted(clock, edges, side="right") - 1).clip(0)
    areas = np.append(0.0, np.cumsum(held[:-1] * np.diff(clock)))
    integrals = areas[rows] + held[rows] * (edges - clock[rows])
    # Where the signal is steady its own value stands, free of the integrals' rounding.
    changes = np.append(0, np.cumsum(np.diff(held) != 0))
    last_rows = (np.searchsorted(clock, edges[1:]) - 1).clip(0)
    varies = changes[last_rows] > changes[rows[:-1]]
    return np.divide(np.diff(integrals), np.diff(edges), out=held[rows[:-1]], where=varies)
