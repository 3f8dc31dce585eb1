"""Sensors that are dead, clipped or stuck."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agents.diagnostics.columns import Mask, Rows, quantiles, stretches
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.wording import ROBUST_OPTION
from gym_taskexp.checks import Array

_LEAST_DEAD_READINGS = 30
_LEAST_EQUAL_READINGS = 5
_SIGNIFICANCE = 1e-4  # the chance that a sound sensor holds a value so long anywhere in the log
_NEARBY_ROWS = 20
_LEAVE_OUT = f"leave those readings out with {ROBUST_OPTION}"


class _Hold(NamedTuple):
    """Rows that repeat a reading, and whether the sensor seldom repeats itself around them."""

    rows: Rows
    is_fine: bool


def dead_sensors(log: FittedLog) -> Finding | None:
    """An output that never moves, though the inputs do."""
    counts = np.sum(~np.isnan(log.outputs), axis=0)
    dead = np.flatnonzero((log.resolution == 0) & (counts >= _LEAST_DEAD_READINGS))
    if not (dead.size and np.ptp(log.drive, axis=0).any()):
        return None
    values = quantiles(log.outputs, 0.5)
    fault = " and ".join(f"{log.task.output_names[j]} is stuck at {values[j]:.6g}" for j in dead)
    fix = "check the sensor and its column, drive the rig harder, or take it out of the task"
    warning = f"{fault} throughout {log.describe_sources()}, though the inputs move: {fix}"
    return Finding(warnings=[warning])


def clipped_sensors(log: FittedLog) -> Finding | None:
    """Readings that pile up at their highest or lowest value, where the model expects more."""
    is_clipped = np.zeros(log.outputs.shape, dtype=bool)
    faults = []
    for j in np.flatnonzero(log.task.dynamics.periods == 0).tolist():
        for side, extreme in ((-1, "lowest"), (1, "highest")):
            rows = _clipped_rows(log, j, side)
            if rows.size:
                is_clipped[rows, j] = True
                faults.append(
                    f"{log.task.output_names[j]} is clipped at {log.outputs[rows[0], j]:.6g}, its "
                    f"{extreme} value, on {len(rows):,} rows "
                    f"(first at {log.describe_rows(rows[:1])})"
                )
    if not faults:
        return None
    fault = " and ".join(faults)
    fix = f"keep the rig within the sensor's range and off its stops, or {_LEAVE_OUT}"
    return _bad_readings(log, is_clipped, fault, f"{fault}: {fix}")


def stuck_sensors(log: FittedLog) -> Finding | None:
    """A value that is held for longer than chance allows, while the model expects it to move."""
    is_stuck = np.column_stack([_is_stuck(log, j) for j in range(log.task.output_dim)])
    if not is_stuck.any():
        return None
    faults = []
    for j in np.flatnonzero(is_stuck.any(axis=0)).tolist():
        rows = np.flatnonzero(is_stuck[:, j])
        values = log.outputs[rows, j]
        others = " and other values" if np.ptp(values) else ""
        name = log.task.output_names[j]
        faults.append(f"{name} is stuck at {values[0]:.6g}{others} ({log.describe_rows(rows)})")
    fault = " and ".join(faults)
    warning = f"{fault}, where the model expects it to move: check the sensor, or {_LEAVE_OUT}"
    return _bad_readings(log, is_stuck, fault, warning)


def _bad_readings(log: FittedLog, is_bad: Mask, fault: str, warning: str) -> Finding:
    corrected = log.without_readings(is_bad)
    return Finding(warnings=[warning], corrected=corrected, repair=f"left out readings: {fault}")


def _clipped_rows(log: FittedLog, j: int, side: int) -> Rows:
    """Where output `j` is clipped at its highest value (`side` 1) or its lowest (−1)."""
    no_rows = np.zeros(0, dtype=np.int64)
    readings = log.outputs[:, j]
    levels, counts = np.unique(readings[~np.isnan(readings)], return_counts=True)
    if len(levels) <= 5:
        return no_rows
    if side > 0:
        levels = levels[::-1]
        counts = counts[::-1]
    least_count = max(_LEAST_EQUAL_READINGS, 3 * counts[1:4].max() + 2)
    if counts[0] < least_count:
        return no_rows
    is_at_limit = (readings == levels[0]) & ~_is_resting(log, j)
    if is_at_limit.sum() < least_count:
        return no_rows

    if _is_repeat(log, j)[readings != levels[0]].mean() < 0.5:
        tolerance = _fine_tolerance(log, j, 0.25)
    else:
        tolerance = _coarse_tolerance(log, j, is_at_limit)
    overshoots = side * (_expected_without(log, j, is_at_limit) - levels[0])[is_at_limit]
    return np.flatnonzero(is_at_limit) if np.sum(overshoots > tolerance) >= 2 else no_rows


def _is_stuck(log: FittedLog, j: int) -> Mask:
    is_stuck = np.zeros(len(log), dtype=bool)
    if not (holds := _unlikely_holds(log, j)):
        return is_stuck
    is_held = np.zeros(len(log), dtype=bool)
    for hold in holds:
        is_held[hold.rows] = True
    expected = _expected_without(log, j, is_held)
    drift = np.abs(log.errors_of(expected[:, None])[:, j])
    coarse_tolerance = _coarse_tolerance(log, j, is_held)
    for rows, is_fine in holds:
        if not is_fine:
            tolerance = coarse_tolerance
        elif log.outputs[rows[0], j] == 0:  # a speed or a flow may truly rest, without its noise
            tolerance = _fine_tolerance(log, j, 4.0)
        else:
            tolerance = _fine_tolerance(log, j, 0.25)
        is_stuck[rows] = (drift[rows] > tolerance).any()
    return is_stuck


def _unlikely_holds(log: FittedLog, j: int) -> list[_Hold]:
    """Stretches of equal readings that are too long for the sensor's own rate of repeats."""
    read = log.rows_read(j)
    is_repeat = _is_repeat(log, j)[read]
    if not (spans := stretches(is_repeat)):
        return []
    least_repeats = _LEAST_EQUAL_READINGS - 1
    brief_repeats = sum(stop - start for start, stop in spans if stop - start < least_repeats)
    # Even on a moving signal, a coarse sensor repeats itself at each turn.
    rate_from_rounding = min(log.resolution[j] / (2 * log.noise_std[j]), 0.7)
    usual_rate = max(brief_repeats / len(read), rate_from_rounding)
    is_resting = _is_resting(log, j)

    holds = []
    for start, stop in spans:
        if stop - start < least_repeats or is_resting[read[stop - 1]]:
            continue
        before = is_repeat[max(start - _NEARBY_ROWS, 0) : start]
        nearby = np.append(before, is_repeat[stop : stop + _NEARBY_ROWS])
        rate = max((nearby.sum() + 0.5) / (len(nearby) + 1), usual_rate)
        if (stop - start) * math.log(rate) < math.log(_SIGNIFICANCE / len(read)):
            holds.append(_Hold(read[start:stop], is_fine=rate < 0.25))
    return holds


def _is_repeat(log: FittedLog, j: int) -> Mask:
    """The rows at which output `j` reads as it last did in that run."""
    read = log.rows_read(j)
    is_repeat = np.zeros(len(log), dtype=bool)
    is_same_run = np.diff(log.run_index[read]) == 0
    is_repeat[read[1:]] = (np.diff(log.outputs[read, j]) == 0) & is_same_run
    return is_repeat


def _is_resting(log: FittedLog, j: int) -> Mask:
    """Each run's rows until output `j` first moves, if the rig was truly at rest there."""
    is_resting = np.zeros(len(log), dtype=bool)
    resolution = log.resolution[j]
    for start, stop in log.run_spans:
        read = start + np.flatnonzero(~np.isnan(log.outputs[start:stop, j]))
        moves = np.abs(np.diff(log.outputs[read, j]))
        if not moves.any():
            is_resting[start:stop] = not np.ptp(log.drive[start:stop], axis=0).any()
            continue
        first = int((moves > 0).argmax())
        later_move = moves[first + 1 : first + _NEARBY_ROWS].max(initial=resolution)
        was_driven = np.ptp(log.drive[start : max(read[first] - 1, start + 1)], axis=0).any()
        is_prompt = first < _NEARBY_ROWS or later_move < 3 * resolution
        comes_free = moves[first] > 3 * later_move  # as a stuck sensor does, with a jump
        is_resting[start : read[first] + 1] = not was_driven or (is_prompt and not comes_free)
    return is_resting


def _expected_without(log: FittedLog, j: int, is_hidden: Mask) -> Array:
    """What the model makes of output `j` when it is not shown those rows of it."""
    readings = is_hidden[:, None] & (np.arange(log.task.output_dim) == j)
    return log.without_readings(readings).under(log.posterior).expected_outputs[:, j]


def _fine_tolerance(log: FittedLog, j: int, deviations: float) -> float:
    """How far the model may be from a value that a fine sensor holds."""
    return max(deviations * float(log.noise_std[j]), float(log.resolution[j]))


def _coarse_tolerance(log: FittedLog, j: int, is_held: Mask) -> float:
    """A coarse sensor holds its value by nature, so the model may drift as a free run does."""
    free_run_errors = np.abs(log.errors_of(log.prediction.free_run))[~is_held]
    usual_drift = quantiles(free_run_errors, 0.5)[j]
    return float(max(4 * log.resolution[j], 4 * log.noise_std[j], 3 * usual_drift))
