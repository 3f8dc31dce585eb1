"""Signals that are read regularly, but on only some of a run's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Indices, Mask
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.request import option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.sample_time import DRIFT, JITTER

LONGEST_INTERVAL = 1 + 1.2 * JITTER  # in a sensor's steps; past that, a reading was lost

# What tells a slow sensor from a fast one that lost some readings:
MAX_READ_SHARE = 0.75  # of the rows
MIN_READINGS = 3
MIN_SKIPPING_SHARE = 0.3  # of the intervals between readings, that must skip a row
MAX_INTERVAL_RATIO = 2.05  # of the long intervals to the short ones


def with_slow_inputs_held(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """Hold each slow input until its next value, and its last value for one of its steps."""
    times = _times_or_rows(run)
    inputs = run.inputs.copy()
    for signal in inputs.T:
        sensor_step = _slow_step(times, signal)
        if sensor_step is not None:
            is_covered, previous_reading = _covered_rows(times, signal, sensor_step, is_held=True)
            signal[is_covered] = signal[previous_reading[is_covered]]

    filled = np.flatnonzero((np.isnan(run.inputs) & ~np.isnan(inputs)).any(axis=1))
    if len(filled):
        place = f"{run.source}, {run.line(filled[0])}"
        report.add_repair("held an input over {} row(s) between its values", place, len(filled))
    return replace(run, inputs=inputs)


def with_slow_states_interpolated(run: LoggedRun, new_step: float) -> LoggedRun:
    """Interpolate each slow state between its readings, if it has one for each `new_step`."""
    times = _times_or_rows(run)
    states = run.states.copy()
    for signal in states.T:
        sensor_step = _slow_step(times, signal)
        if sensor_step is not None and new_step >= (1 - DRIFT) * sensor_step:
            is_covered, _ = _covered_rows(times, signal, sensor_step, is_held=False)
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
    times: Array, signal: Array, sensor_step: float, *, is_held: bool
) -> tuple[Mask, Indices]:
    """Which rows lie between readings with none lost, and the row of each one's last reading."""
    readings = reading_rows(times, signal)
    read_times = times[readings]
    # Nothing follows the last reading to interpolate to, but a held value lasts one more step.
    end = read_times[-1] + sensor_step if is_held else np.inf
    previous = (np.searchsorted(readings, np.arange(len(times)), side="right") - 1).clip(0)
    interval = np.diff(read_times, append=end)[previous]
    is_inside = (times >= read_times[0]) & (times - read_times[previous] < interval)
    return is_inside & (interval <= LONGEST_INTERVAL * sensor_step), readings[previous]
