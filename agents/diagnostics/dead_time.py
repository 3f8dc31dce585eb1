"""Inputs that act later, or sooner, than the task says.

A regression on past inputs proposes a delay, and the task's own model decides: it is fitted again
with the inputs shifted. Logs whose errors owe nothing to past inputs cost no fit.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from agents.diagnostics.case import EXACT, Case, Finding, advantage
from agents.diagnostics.regression import busiest, explained, past_input, past_outputs, span_of
from agents.diagnostics.residuals import correlations
from gym_taskexp.checks import Array
from gym_taskexp.models.dead_time import MAX_DELAY
from gym_taskexp.trajectory import part

_SCANNED_ROWS, _SCANNED_VALUES = 20_000, 2_000_000
_SUSPICION = 0.01  # the chance that a log with no dead time costs a second fit
_EVIDENCE, _FRACTION_EVIDENCE = 10.0, 6.0  # nats
_FINEST, _MOST_TRIALS, _FILTERED_ROWS = 0.125, 12, 1_000
_ORDER = 6


def dead_time(case: Case) -> Finding | None:
    if not _suspects(case):
        return None
    trials, shifts = _Trials(_liveliest(case)), np.zeros(case.task.input_dim)
    for _ in range(2 * len(shifts)):
        moves = (_improved(trials, shifts, j, lags) for j, lags in _suspects(trials.at(shifts)))
        better = next((m for m in moves if trials.gain(m, shifts) > _EVIDENCE), None)
        if better is None:
            break
        shifts = better
    if not shifts.any() or not _is_pure(trials, shifts):
        return None
    mended, task = (trials if trials.case is case else _Trials(case)).at(shifts), case.task
    delays, named = mended.delays + shifts, task.dynamics.delays.named
    what = " and ".join(
        f"{task.input_names[j]} acts {delays[j]:.4g} step{'s' * bool(delays[j] != 1)} late"
        + (f", not {case.delays[j]:.4g}" if case.delays[j] else "")
        for j in np.flatnonzero(shifts)
    )
    names = task.dynamics.parameter_names
    each = [f"{d:.4g}" if n < 0 else repr(names[n]) for d, n in zip(delays, named, strict=True)]
    fixes = [
        f"let {names[named[j]]} reach {math.ceil(1.5 * delays[j])} in its bounds"
        for j in np.flatnonzero(shifts * (named >= 0))
    ]
    if shifts[named < 0].any():
        listed = ", ".join(each)
        fixes.append(f"give Task(delay={listed if len(each) == 1 else f'[{listed}]'})")
    return Finding(mended, f"dead time in {case.sources}: {what}: {' and '.join(fixes)}")


def unlogged_inputs(case: Case) -> Finding | None:
    """A log that begins in mid-run opens with the effect of inputs that it does not hold.

    The filter supposes that they were steady. If not, it does without those readings.
    """
    is_early = (case.steps < math.ceil(case.delays.max()))[:, None]
    is_spoilt = is_early & (np.abs(case.prediction.errors) > 4 * case.noise())
    return Finding(case.without(is_early)) if is_spoilt[case.steps > 0].any() else None


class _Trials:
    """The case with its inputs delayed by further steps, each fitted once."""

    def __init__(self, case: Case) -> None:
        self.case, self._known = case, {(0.0,) * case.task.input_dim: case}
        self.longest = _longest(case)

    def at(self, shifts: Array) -> Case:
        if (key := tuple(shifts)) not in self._known:
            skipped, runs = math.ceil(max(shifts.max(), 0)), []
            for run in (run for run in self.case.runs if len(run) > skipped):
                steps = np.arange(len(run))
                columns = zip(shifts, run.inputs.T, strict=True)
                inputs = np.column_stack([np.interp(steps - d, steps, u) for d, u in columns])
                runs.append(part(replace(run, inputs=inputs), skipped, len(run)))
            self._known[key] = self.case.with_runs(runs)
        return self._known[key]

    def may_try(self, shifts: Array) -> bool:
        return tuple(shifts) in self._known or len(self._known) <= _MOST_TRIALS * len(shifts)

    def errors(self, shifts: Array) -> Array:
        """In the rows of the case itself."""
        case, skipped = self.case, math.ceil(max(shifts.max(), 0))
        errors = np.full(case.outputs.shape, np.nan)
        is_kept = (case.steps >= skipped) & (np.diff(case.edges) > skipped + 1)[case.run_of]
        errors[is_kept] = self.at(shifts).errors
        return errors

    def gain(self, shifts: Array, others: Array) -> float:
        floor = np.maximum(self.case.resolution / 10, EXACT * self.case.spread)
        return advantage(self.errors(shifts), self.errors(others), floor)


def _improved(trials: _Trials, shifts: Array, j: int, lags: list[int]) -> Array:
    """A pattern search on input `j`, from the best of the proposed `lags`."""
    dynamics, unit = trials.case.task.dynamics, np.eye(len(shifts))[j]
    if (index := dynamics.delays.named[j]) >= 0:  # the fit itself searches within the bounds
        low, high = dynamics.low[index], dynamics.high[index]
        return shifts + unit * round(lags[0] - (low + high) / 2) * (lags[0] > high)
    declared = dynamics.delays.fixed[j]

    def tried(best: Array, options: list[float], needed: float) -> Array:
        for shift in options:
            trial = np.where(unit > 0, shift, best)
            is_allowed = -declared <= shift <= trials.longest and trials.may_try(trial)
            if is_allowed and trials.gain(trial, best) > needed:
                return trial
        return best

    best = shifts
    for lag in lags:
        best = tried(best, [shifts[j] + lag - declared], 0.0)
    stride = 2.0 ** math.floor(math.log2(max(abs(best[j] - shifts[j]) / 4, 1)))
    while stride >= _FINEST:
        if stride < 1 and j not in dict(_suspects(trials.at(best))):
            break
        if stride < 0.5 and best[j] == shifts[j]:
            break
        needed = 0.0 if stride >= 1 else _FRACTION_EVIDENCE
        moved = tried(best, [best[j] - stride, best[j] + stride], needed)
        best, stride = moved, stride / 2 if moved is best or stride < 1 else stride
    return best


def _suspects(case: Case) -> list[tuple[int, list[int]]]:
    """The inputs whose past explains the errors, worst first, each with its likeliest lags."""
    longest, order = _longest(case), 1 if case.task.dynamics.is_state_measured else 3
    acting = np.ceil(case.delays).astype(int)
    rows = np.flatnonzero(case.steps > max(order, acting.max()))
    rows = rows[~np.isnan(case.errors[rows]).all(axis=1)]
    size = min(_SCANNED_ROWS, _SCANNED_VALUES // (longest + 1))
    rows = rows[rows >= busiest(case, size)][:size]
    if longest < 1 or len(rows) < 2 * (order * case.task.output_dim + len(acting)) + 15:
        return []
    errors = np.nan_to_num(case.errors[rows] / case.noise())
    if np.abs(errors).max() < 1:  # exact data
        return []
    past = past_outputs(case, rows, order)
    now = np.column_stack([past_input(case, rows, j, acting[[j]]) for j in range(len(acting))])
    full, found = span_of(np.hstack([past, now])), []
    for j in range(len(acting)):
        lags = past_input(case, rows, j, np.arange(longest + 1))
        scores = explained(full, lags, errors)
        if scores.max() > chdtri(errors.shape[1], _SUSPICION / (len(scores) * len(acting))):
            others = span_of(np.hstack([past, np.delete(now, j, axis=1)]))
            direct = explained(others, lags, past_outputs(case, rows + 1, 1))
            found.append((-scores.max(), j, [int(scores.argmax()), int(direct.argmax())]))
    return [(j, lags) for _, j, lags in sorted(found)]


def _is_pure(trials: _Trials, shifts: Array) -> bool:
    """A delay also mimics sensor noise and a missing lag, but those act at once, and stay wrong."""
    case = trials.case
    if not correlations(trials.at(shifts)):
        return True
    is_shared = ~np.isnan(case.errors + trials.errors(shifts))
    if trials.gain(shifts, 0 * shifts) < 0.05 * is_shared.any(axis=1).sum():
        return False
    delays = case.delays + shifts
    rows = np.flatnonzero(is_shared.any(axis=1) & (case.steps > _ORDER))[:_SCANNED_ROWS]
    starts = np.floor(delays).astype(int)
    late = [past_input(case, rows, j, d + np.arange(_ORDER)) for j, d in enumerate(starts)]
    basis = span_of(np.hstack([past_outputs(case, rows, _ORDER), *late]))
    targets = past_outputs(case, rows + 1, 1)
    for j in np.flatnonzero(shifts > 0).tolist():
        if not starts[j]:
            return False
        early = explained(basis, past_input(case, rows, j, np.arange(starts[j])), targets)
        if early.max() > max(chdtri(targets.shape[1], 1e-3 / len(early)), 0.02 * len(rows)):
            return False
    return True


def _liveliest(case: Case) -> Case:
    """The stretch in which the inputs move most, since a filter's trials on all would be slow."""
    size = _SCANNED_ROWS if case.task.dynamics.is_regression else _FILTERED_ROWS
    size = max(size, 4 * max(max(lags) for _, lags in _suspects(case)))
    if len(case.steps) <= 2 * size:
        return case
    start = busiest(case, size)
    return case.window(start, start + size)


def _longest(case: Case) -> int:
    return min(max(map(len, case.runs)) // 3, MAX_DELAY)
