"""Inputs that act later, or sooner, than the task says.

A regression on past inputs proposes a delay, and the task's own model decides: it is fitted again
with the inputs shifted. Logs whose errors owe nothing to past inputs cost no fit.
"""

from __future__ import annotations

import math

import numpy as np

from agents.diagnostics.checks.residuals import correlated_outputs
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.lag_scan import acts_before, busiest_row, likely_lags, longest_lag
from agents.diagnostics.shifted_fits import ShiftedFit, ShiftedFits, shifted
from agents.diagnostics.wording import plural
from gym_taskexp.checks import Array
from gym_taskexp.models.dead_time import NOT_NAMED

_EVIDENCE = 10.0  # nats, for a dead time
_FRACTION_EVIDENCE = 6.0  # nats, for a further fraction of a step, or a correction
_LEAST_EVIDENCE_A_ROW = 0.05  # nats, if the errors stay correlated
# Less than a step is also what a short lag looks like, or a logger that averages.
_SHORT_EVIDENCE_A_ROW = 0.15
_FINEST_STEP = 0.125
_MOST_TRIES = 12  # in one search of an input's shift


def dead_time(log: FittedLog) -> Finding | None:
    """Searches for the shift of each input, in steps beyond the task's delay, that fits best."""
    if not (lags := likely_lags(log)):
        return None
    fits = ShiftedFits(_busiest_window(log, max(map(max, lags.values()))))
    best = fits.unshifted
    for _ in range(2 * log.task.input_dim):
        if (better := _with_one_input_shifted(fits, best)) is None:
            break
        best = fits.with_own_noise(better)
    if not best.shifts.any() or not _is_pure_delay(fits.log, best):
        return None
    corrected = best.log if fits.log is log else shifted(log, best.shifts, best.skipped)
    warning = _describe(log, best.shifts, corrected.delays + best.shifts)
    return Finding(warnings=[warning], corrected=corrected)


def _busiest_window(log: FittedLog, lag: int) -> FittedLog:
    """The stretch in which the inputs move most, since many fits to a long log would be slow."""
    size = max(log.settings.dead_time_rows, 4 * lag)
    if len(log) <= 2 * size:
        return log
    start = busiest_row(log, size)
    return log.window(start, start + size)


def _with_one_input_shifted(fits: ShiftedFits, best: ShiftedFit) -> ShiftedFit | None:
    """The fit with another shift of the first suspected input for which that is clearly better."""
    dynamics = fits.log.task.dynamics
    suspects = likely_lags(best.log)
    for j in sorted(suspects, key=lambda j: best.shifts[j] != 0):
        lags = suspects[j]
        parameter = dynamics.delays.named[j]
        if parameter == NOT_NAMED:
            candidate = _pattern_search(fits, best, j, lags)
        elif lags[0] > dynamics.high[parameter]:  # within the bounds, the fit itself has searched
            middle = (dynamics.low[parameter] + dynamics.high[parameter]) / 2
            shifts = best.shifts.copy()
            shifts[j] += round(lags[0] - middle)
            candidate = fits.moved(best, shifts)
        else:
            continue
        needed = _FRACTION_EVIDENCE if best.shifts[j] else _EVIDENCE
        if candidate.evidence > best.evidence + needed:
            return candidate
    return None


def _pattern_search(fits: ShiftedFits, start: ShiftedFit, j: int, lags: list[int]) -> ShiftedFit:
    """The best shift of input `j`: from the best of `lags`, in steps that halve when they fail."""
    declared = fits.log.task.dynamics.delays.fixed[j]
    longest = longest_lag(fits.log)
    first_shift = start.shifts[j]
    tried = {first_shift: start.evidence}

    def first_better(best: ShiftedFit, options: list[float], needed: float) -> ShiftedFit:
        for shift in options:
            if shift in tried or len(tried) > _MOST_TRIES or not -declared <= shift <= longest:
                continue
            shifts = best.shifts.copy()
            shifts[j] = shift
            candidate = fits.moved(best, shifts)
            tried[shift] = candidate.evidence
            if candidate.evidence > best.evidence + needed:
                return candidate
        return best

    best = start
    for lag in lags:
        best = first_better(best, [first_shift + lag - declared], 0.0)
    step = 2.0 ** math.floor(math.log2(max(abs(best.shifts[j] - first_shift) / 4, 1)))
    while step >= _FINEST_STEP:
        is_fraction = step < 1
        if is_fraction and j not in likely_lags(best.log):
            break
        if step < 0.5 and best is start:
            break
        needed = _FRACTION_EVIDENCE if is_fraction else 0.0
        neighbours = [best.shifts[j] - step, best.shifts[j] + step]
        moved = first_better(best, neighbours, needed)
        loss = best.evidence - min(tried.get(shift, -np.inf) for shift in neighbours)
        if step <= 1 and moved is best and loss < _FRACTION_EVIDENCE:
            break  # so flat a peak has too little to give between them
        if is_fraction or moved is best:
            step /= 2
        best = moved
    return best


def _is_pure_delay(log: FittedLog, fit: ShiftedFit) -> bool:
    """A delay also mimics sensor noise and a missing lag, but those act at once, and stay wrong."""
    is_shared = (~np.isnan(log.errors + fit.errors)).any(axis=1)
    is_short = np.abs(fit.shifts).max() < 1
    if is_short and fit.evidence < _SHORT_EVIDENCE_A_ROW * is_shared.sum():
        return False
    if not correlated_outputs(fit.log):
        return True
    if fit.evidence < _LEAST_EVIDENCE_A_ROW * is_shared.sum():
        return False
    return not acts_before(log, is_shared, log.delays + fit.shifts, np.flatnonzero(fit.shifts > 0))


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
