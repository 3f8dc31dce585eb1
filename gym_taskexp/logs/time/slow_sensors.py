"""Signals that have values on only some of a run's rows, and what holds between those."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Indices, Mask
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.gaps import longest_step
from gym_taskexp.logs.time.sample_time import DRIFT, JITTER

LONGEST_INTERVAL = 1 + 1.2 * JITTER  # in a sensor's steps; past that, a reading was lost

# What tells a slow sensor from a fast one that lost some readings:
MAX_READ_SHARE = 0.75  # of the rows
MIN_READINGS = 3
MIN_SKIPPING_SHARE = 0.3  # of the intervals between readings, that must skip a row
MAX_INTERVAL_RATIO = 2.05  # of the long intervals to the short ones

_FILLS = {
    False: "held an input over {} row(s) between its values",
    True: "interpolated an input over {} row(s) between its values",
}


def with_inputs_acting_onwards(run: LoggedRun, request: ReadRequest) -> LoggedRun:
    """A value that acted until its stamp moves up to the one before. The last one holds."""
    if not any(request.acts_until):
        return run
    driving = run.driving.copy()
    for signal in compress(driving.T, request.acts_until):
        rows = np.flatnonzero(~np.isnan(signal))
        signal[rows[:-1]] = signal[rows[1:]]
    return replace(run, driving=driving)


def with_driving_filled(run: LoggedRun, request: ReadRequest) -> LoggedRun:
    """Hold or interpolate each input and exogenous signal over its holes that are no gaps."""
    times = _times_or_rows(run)
    driving = run.driving.copy()
    is_interpolated = request.interpolated_among(driving.shape[1])
    for index in np.flatnonzero(np.isnan(driving[:-1]).any(axis=0)):
        signal = driving[:, index]
        readings = reading_rows(times, signal)
        if not len(readings):
            continue
        is_held_input = index < run.input_dim and not is_interpolated[index]
        if request.keep_times or not is_held_input:
            longest = lasts = request.max_gap or longest_step(times[readings])
        elif (request.keep_missing or request.sample_time) and (step := _slow_step(times, signal)):
            # On an even grid, only an input that is written regularly is known between its values.
            longest = LONGEST_INTERVAL * step
            lasts = step
        else:
            continue
        is_covered, previous = _covered_rows(times, signal, longest, lasts)
        signal[is_covered] = signal[previous[is_covered]]
        if is_interpolated[index]:
            signal[is_covered] = np.interp(times[is_covered], times[readings], signal[readings])

    is_filled = np.isnan(run.driving) & ~np.isnan(driving)
    for kind, repair in _FILLS.items():
        rows = np.flatnonzero(is_filled[:, is_interpolated == kind].any(axis=1))
        if len(rows):
            request.report.add_repair(repair, f"{run.source}, {run.line(rows[0])}", len(rows))
    return replace(run, driving=driving)


def with_slow_states_interpolated(run: LoggedRun, new_step: float) -> LoggedRun:
    """Interpolate each slow state between its readings, if it has one for each `new_step`."""
    times = _times_or_rows(run)
    states = run.states.copy()
    for signal in states.T:
        sensor_step = _slow_step(times, signal)
        if sensor_step is not None and new_step >= (1 - DRIFT) * sensor_step:
            is_covered, _ = _covered_rows(times, signal, LONGEST_INTERVAL * sensor_step, 0.0)
            readings = reading_rows(times, signal)
            signal[is_covered] = np.interp(times[is_covered], times[readings], signal[readings])
    return replace(run, states=states)


def slow_sensor_advice(run: LoggedRun, keep_missing: bool) -> str | None:
    """What to do about the slowest sensor, if a slow one breaks the run."""
    times = _times_or_rows(run)
    slow = []
    for column, signal in run.signals():
        may_be_missing = keep_missing and column.role == "states"
        if not may_be_missing and (step := _slow_step(times, signal)):
            slow.append((step, column.title))
    if not slow:
        return None
    step, title = max(slow)
    problem = f"{run.source}, {title} has a value only every {step:.3g}"
    if run.times is None:
        return f"{problem} rows: set {option('time')} and {option('sample_time')} to resample"
    return f"{problem}: set {option('sample_time')} to {step:.3g} or more to resample"


def reading_rows(times: Array, signal: Array) -> Indices:
    """The rows that have both a time and a value."""
    return np.flatnonzero(~np.isnan(signal) & ~np.isnan(times))


def _times_or_rows(run: LoggedRun) -> Array:
    return np.arange(len(run), dtype=float) if run.times is None else run.times


def _slow_step(times: Array, signal: Array) -> float | None:
    """The time between the readings of a slow sensor, or None for any other."""
    readings = reading_rows(times, signal)
    if not MIN_READINGS <= len(readings) <= MAX_READ_SHARE * len(signal):
        return None
    intervals = np.diff(times[readings])
    skips = np.count_nonzero(np.diff(readings) > 1)
    if skips < min(MIN_READINGS, len(intervals)) or skips < MIN_SKIPPING_SHARE * len(intervals):
        return None
    short, long = np.quantile(intervals, [0.05, 0.95], method="nearest")
    if long > MAX_INTERVAL_RATIO * short:
        return None
    return float(intervals[intervals <= (1 + JITTER) * long].mean())


def _covered_rows(
    times: Array, signal: Array, longest: float, last_lasts: float
) -> tuple[Mask, Indices]:
    """The holes between readings at most `longest` apart, and each row's latest reading.

    The last reading of all covers the time `last_lasts`.
    """
    readings = reading_rows(times, signal)
    read_times = times[readings]
    previous = np.searchsorted(readings, np.arange(len(times)), side="right") - 1
    is_between = np.append(np.diff(read_times) <= longest, False)[previous]
    is_after = (previous == len(readings) - 1) & (times - read_times[-1] < last_lasts)
    return np.isnan(signal) & (is_between | is_after), readings[previous]
