"""Outputs that wrap, and that the task does not know for angles."""

from __future__ import annotations

import math

import numpy as np

from agents.diagnostics.case import Case, Finding, Rows, quantiles
from agents.diagnostics.regression import left_by, span_of
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped

_UNITS = {2 * math.pi: "2π, as radians do", 360.0: "360, as degrees do"}
_SLACK = 0.03  # of a period: noise may be added after the wrap


def wrapping(case: Case) -> Finding | None:
    task, periods, rows = case.task, np.zeros(case.task.output_dim), []
    for j in np.flatnonzero(task.dynamics.periods == 0).tolist():
        read = np.flatnonzero(~np.isnan(case.outputs[:, j]))
        for period in _periods(case.outputs[read, j]):
            if (jumps := _wraps(case, j, read, period)).size:
                periods[j] = period
                rows.append(jumps)
                break
    if not rows:
        return None
    found = {task.output_names[j]: periods[j] for j in np.flatnonzero(periods)}
    dynamics = task.dynamics
    names = (*task.state_names, *task.output_names)
    known = zip(names, (*dynamics.state_periods, *dynamics.periods), strict=True)
    angles = {name: round(float(p), 10) for name, p in (*known, *found.items()) if p}
    how = " and ".join(f"{n} wraps with period {_UNITS.get(p, f'{p:g}')}" for n, p in found.items())
    return Finding(
        case.changed(case.unwrapped(periods)),
        f"{how} ({case.places(np.concatenate(rows))}), and the fit takes each wrap for a real "
        f"jump: give Task(angles={angles})",
    )


def _periods(readings: Array) -> list[float]:
    """Radians, degrees, turns or an encoder's counts, if the readings stay within one period."""
    if len(readings) < 10:
        return []
    low, high = np.quantile(readings, [0.02, 0.98])
    counts = 2.0 ** max(math.ceil(math.log2(max((high - low) / (1 + _SLACK), 1))), 0)

    def holds(period: float) -> bool:
        offsets = np.array([low, high]) / period + [[0.0], [0.5]]  # from 0, or about 0
        is_usual = (np.abs(offsets - 0.5) < 0.5 + _SLACK).all(axis=1).any()
        return bool(is_usual or (period in _UNITS and 0.9 < (high - low) / period < 1 + _SLACK))

    return list(filter(holds, [*_UNITS, *[counts] * (counts == 1 or counts >= 256)]))


def _wraps(case: Case, j: int, read: Rows, period: float) -> Rows:
    """The jumps that nothing before them explains, and that are ordinary steps once unwrapped."""
    moves = np.diff(case.outputs[read, j])
    is_inside = np.diff(case.run_of[read]) == 0
    is_jump = is_inside & (np.abs(np.abs(moves) / period - 0.75 - _SLACK) < 0.25 + _SLACK)
    if not is_jump.any():
        return read[:0]
    short = wrapped(moves, np.array(period)) * is_inside
    before = case.outputs[read[:-1]]
    before = np.where(np.isnan(before), quantiles(before, 0.5), before)
    causes = np.column_stack([before, case.inputs[read[:-1]], np.append(0.0, short[:-1])])
    basis = span_of(causes[is_inside])
    raw, unwrapped = (np.abs(left_by(basis, each[is_inside])) for each in (moves, short))
    at = is_jump[is_inside]
    usual = max(np.quantile(unwrapped, 0.9), case.resolution[j], 0.001 * period)
    is_wrap = np.median(unwrapped[at]) < min(0.25 * np.median(raw[at]), 4 * usual)
    return read[1:][is_jump] if is_wrap and np.median(raw[at]) > 0.15 * period else read[:0]
