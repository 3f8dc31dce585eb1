"""Inputs that act later, or sooner, than the task says.

A regression on past inputs proposes a delay, and the task's own model decides: it is fitted again
with the inputs shifted. Logs whose errors owe nothing to past inputs cost no fit.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from agents.diagnostics.checks.residuals import correlated_outputs
from agents.diagnostics.columns import log_likelihood_ratio
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.lag_scan import acts_before, busiest_row, likely_lags, longest_lag
from agents.diagnostics.wording import plural
from gym_taskexp.checks import Array
from gym_taskexp.models.dead_time import NOT_NAMED
from gym_taskexp.trajectory import part

_EVIDENCE = 10.0  # nats, for a dead time
_FRACTION_EVIDENCE = 6.0  # nats, for a further fraction of a step
_LEAST_EVIDENCE_A_ROW = 0.05  # nats, if the errors stay correlated
_FINEST_STEP = 0.125
_MOST_FITS_AN_INPUT = 12


def dead_time(log: FittedLog) -> Finding | None:
    """Searches for the shift of each input, in steps beyond the task's delay, that fits best."""
    if not (lags := likely_lags(log)):
        return None
    fits = _ShiftedFits(_busiest_window(log, max(map(max, lags.values()))))
    shifts = np.zeros(log.task.input_dim)
    for _ in range(2 * len(shifts)):
        if (better := _with_one_input_shifted(fits, shifts)) is None:
            break
        shifts = better
    if not shifts.any() or not _is_pure_delay(fits, shifts):
        return None
    corrected = fits.at(shifts) if fits.log is log else _shifted(log, shifts)
    warning = _describe(log, shifts, corrected.delays + shifts)
    return Finding(warnings=[warning], corrected=corrected)


class _ShiftedFits:
    """A log with its inputs delayed by various shifts, each of which is fitted only once."""

    def __init__(self, log: FittedLog) -> None:
        self.log = log
        self._fits = {(0.0,) * log.task.input_dim: log}

    def at(self, shifts: Array) -> FittedLog:
        key = tuple(shifts)
        if key not in self._fits:
            self._fits[key] = _shifted(self.log, shifts)
        return self._fits[key]

    def can_afford(self, shifts: Array) -> bool:
        return tuple(shifts) in self._fits or len(self._fits) <= _MOST_FITS_AN_INPUT * len(shifts)

    def errors(self, shifts: Array) -> Array:
        """In the rows of the log itself, with NaN in those that the shift drops."""
        log = self.log
        dropped = _dropped_rows(shifts)
        is_long_enough = np.diff(log.run_edges) > dropped + 1
        errors = np.full(log.outputs.shape, np.nan)
        errors[(log.steps >= dropped) & is_long_enough[log.run_index]] = self.at(shifts).errors
        return errors

    def evidence(self, shifts: Array, against: Array) -> float:
        floor = np.maximum(self.log.resolution / 10, self.log.least_error)
        return log_likelihood_ratio(self.errors(shifts), self.errors(against), floor)


def _dropped_rows(shifts: Array) -> int:
    """How many rows at the start of a run answer inputs from before it."""
    return math.ceil(max(shifts.max(), 0))


def _shifted(log: FittedLog, shifts: Array) -> FittedLog:
    dropped = _dropped_rows(shifts)
    runs = []
    for run in log.runs:
        if len(run) > dropped:
            steps = np.arange(len(run))
            columns = zip(shifts, run.inputs.T, strict=True)
            inputs = np.column_stack([np.interp(steps - shift, steps, u) for shift, u in columns])
            runs.append(part(replace(run, inputs=inputs), dropped, len(run)))
    return log.with_runs(runs)


def _busiest_window(log: FittedLog, lag: int) -> FittedLog:
    """The stretch in which the inputs move most, since many fits to a long log would be slow."""
    size = max(log.settings.dead_time_rows, 4 * lag)
    if len(log) <= 2 * size:
        return log
    start = busiest_row(log, size)
    return log.window(start, start + size)


def _with_one_input_shifted(fits: _ShiftedFits, shifts: Array) -> Array | None:
    """`shifts`, changed for the first suspected input for which that fits clearly better."""
    dynamics = fits.log.task.dynamics
    for j, lags in likely_lags(fits.at(shifts)).items():
        parameter = dynamics.delays.named[j]
        if parameter == NOT_NAMED:
            candidate = _pattern_search(fits, shifts, j, lags)
        elif lags[0] > dynamics.high[parameter]:  # within the bounds, the fit itself has searched
            middle = (dynamics.low[parameter] + dynamics.high[parameter]) / 2
            candidate = shifts.copy()
            candidate[j] += round(lags[0] - middle)
        else:
            continue
        if fits.evidence(candidate, against=shifts) > _EVIDENCE:
            return candidate
    return None


def _pattern_search(fits: _ShiftedFits, shifts: Array, j: int, lags: list[int]) -> Array:
    """The best shift of input `j`: from the best of `lags`, in steps that halve when they fail."""
    declared = fits.log.task.dynamics.delays.fixed[j]
    longest = longest_lag(fits.log)

    def first_better(best: Array, options: list[float], needed: float) -> Array:
        for shift in options:
            candidate = best.copy()
            candidate[j] = shift
            is_allowed = -declared <= shift <= longest and fits.can_afford(candidate)
            if is_allowed and fits.evidence(candidate, against=best) > needed:
                return candidate
        return best

    best = shifts
    for lag in lags:
        best = first_better(best, [shifts[j] + lag - declared], 0.0)
    step = 2.0 ** math.floor(math.log2(max(abs(best[j] - shifts[j]) / 4, 1)))
    while step >= _FINEST_STEP:
        is_fraction = step < 1
        if is_fraction and j not in likely_lags(fits.at(best)):
            break
        if step < 0.5 and best[j] == shifts[j]:
            break
        needed = _FRACTION_EVIDENCE if is_fraction else 0.0
        moved = first_better(best, [best[j] - step, best[j] + step], needed)
        if is_fraction or moved is best:
            step /= 2
        best = moved
    return best


def _is_pure_delay(fits: _ShiftedFits, shifts: Array) -> bool:
    """A delay also mimics sensor noise and a missing lag, but those act at once, and stay wrong."""
    if not correlated_outputs(fits.at(shifts)):
        return True
    log = fits.log
    is_shared = (~np.isnan(log.errors + fits.errors(shifts))).any(axis=1)
    evidence = fits.evidence(shifts, against=np.zeros_like(shifts))
    if evidence < _LEAST_EVIDENCE_A_ROW * is_shared.sum():
        return False
    return not acts_before(log, is_shared, log.delays + shifts, np.flatnonzero(shifts > 0))


def _describe(log: FittedLog, shifts: Array, delays: Array) -> str:
    task = log.task
    parameters = task.dynamics.delays.named
    names = task.dynamics.parameter_names
    faults = []
    fixes = []
    for j in np.flatnonzero(shifts):
        fault = f"{task.input_names[j]} acts {delays[j]:.4g} {plural('step', delays[j])} late"
        faults.append(f"{fault}, not {log.delays[j]:.4g}" if log.delays[j] else fault)
        if parameters[j] != NOT_NAMED:
            reach = math.ceil(1.5 * delays[j])
            fixes.append(f"let {names[parameters[j]]} reach {reach} in its bounds")
    if shifts[parameters == NOT_NAMED].any():
        values = [
            f"{delay:.4g}" if parameter == NOT_NAMED else repr(names[parameter])
            for delay, parameter in zip(delays, parameters, strict=True)
        ]
        argument = values[0] if len(values) == 1 else f"[{', '.join(values)}]"
        fixes.append(f"give Task(delay={argument})")
    return f"dead time in {log.describe_sources()}: {' and '.join(faults)}: {' and '.join(fixes)}"
