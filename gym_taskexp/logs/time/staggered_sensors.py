"""Moves sensors that each write their own rows, at their own moments, to one grid of times.

The grid is the times of the fastest signal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Column, Indices
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.resampling import held_means, nearest
from gym_taskexp.logs.time.sample_time import JITTER
from gym_taskexp.logs.time.slow_sensors import LONGEST_INTERVAL, reading_rows

MIN_GRID_POINTS = 10
MIN_ROWS_BETWEEN = 3  # fewer rows off the grid are missing values, not another sensor
MIN_REGULAR_SHARE = 0.9  # of the grid's steps
FASTEST_SHARE = 0.9  # of the most readings; the first signal with so many sets the grid

# As shares of the grid's step:
GRID_JITTER = 0.3
SAME_MOMENT = 0.1


class _Grid(NamedTuple):
    """The fastest signal, the rows of its readings, its step, and the first row between them."""

    column: Column
    rows: Indices
    step: float
    first_between: int


def are_staggered(run: LoggedRun) -> bool:
    return _grid_of(run) is not None


def with_sensors_aligned(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """`run` on the rows of its fastest signal, if other rows fall between that one's readings."""
    times = run.times
    assert times is not None
    grid = _grid_of(run)
    if grid is None:
        return run
    moments = times[grid.rows]
    aligned = []
    for column, signal in run.signals():
        readings = reading_rows(times, signal)
        is_input = column.role != "states"
        values = signal[readings]
        aligned.append(_on_grid(times[readings], values, moments, grid.step, is_input=is_input))
    repair = "moved the readings of {} row(s) to the times of the fastest signal"
    place = grid.column.place(run.rows[grid.first_between])
    report.add_repair(repair, place, len(run) - len(grid.rows))
    return run.select(grid.rows).with_signal_matrix(np.column_stack(aligned))


def _grid_of(run: LoggedRun) -> _Grid | None:
    """None unless the fastest signal is regular, and other rows fall between its readings."""
    times = run.times
    assert times is not None
    signals = run.signals()
    counts = np.array([np.count_nonzero(~np.isnan(values)) for _, values in signals])
    if len(run) - counts.max() < MIN_ROWS_BETWEEN or (np.diff(times[~np.isnan(times)]) <= 0).any():
        return None
    column, fastest = signals[np.argmax(counts >= FASTEST_SHARE * counts.max())]
    rows = reading_rows(times, fastest)
    if len(rows) < MIN_GRID_POINTS:
        return None

    steps = np.diff(times[rows])
    step = float(np.median(steps))
    is_regular = abs(steps - step) < GRID_JITTER * step
    steps_over_rows = np.flatnonzero(is_regular & (np.diff(rows) > 1))
    if len(steps_over_rows) < MIN_ROWS_BETWEEN or is_regular.mean() < MIN_REGULAR_SHARE:
        return None
    return _Grid(column, rows, step, rows[steps_over_rows[0]] + 1)


def _on_grid(times: Array, values: Array, grid: Array, step: float, *, is_input: bool) -> Array:
    """One signal's readings on the grid, with NaN where it is not known."""
    if len(times) < 2:
        return _at_nearest_points(times, values, grid, step)
    shifts = abs(grid[nearest(grid, times)] - times) / step
    sensor_step = np.median(np.diff(times))
    is_on_grid = np.quantile(shifts, 0.9) <= SAME_MOMENT
    is_slow_state = not is_input and sensor_step > (1 + JITTER) * step
    if is_on_grid or is_slow_state:
        return _at_nearest_points(times, values, grid, step)

    is_lost = np.diff(times) > LONGEST_INTERVAL * sensor_step
    is_inside = (times[0] <= grid) & (grid <= times[-1])
    if is_input:
        means = held_means(times, values[:-1], grid).clip(values.min(), values.max())
        is_known = is_inside[:-1] & is_inside[1:] & (held_means(times, is_lost, grid) == 0)
        return np.append(np.where(is_known, means, np.nan), np.nan)
    interval = (np.searchsorted(times, grid) - 1).clip(0, len(is_lost) - 1)
    return np.where(is_inside & ~is_lost[interval], np.interp(grid, times, values), np.nan)


def _at_nearest_points(times: Array, values: Array, grid: Array, step: float) -> Array:
    """Each reading unchanged at its nearest point of the grid, if that is within half a step."""
    points = nearest(grid, times)
    is_near = abs(grid[points] - times) / step <= JITTER
    moved = np.full(len(grid), np.nan)
    moved[points[is_near]] = values[is_near]
    return moved
