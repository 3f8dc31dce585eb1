"""New rows for a run: in its short gaps, or on a grid of another sample time."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Indices
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.sample_time import RATE_TOLERANCE, RunSampling

MAX_LOST_ROWS = 3  # in a row; past that, to hold the input is to invent it


def with_lost_rows(run: LoggedRun, sampling: RunSampling | None, report: ReadReport) -> LoggedRun:
    """`run` with a row for each sample of its short gaps: no readings, and the input held."""
    if run.times is None or sampling is None or not sampling.is_even:
        return run
    steps = np.diff(run.times, append=run.times[-1])
    samples_per_step = np.rint(steps / sampling.step)
    is_short_gap = (samples_per_step > 1) & (samples_per_step <= MAX_LOST_ROWS + 1)
    if not is_short_gap.any():
        return run

    copies = np.where(is_short_gap, samples_per_step, 1).astype(int)
    original = np.repeat(np.arange(len(run)), copies)
    copy_number = np.arange(len(original)) - np.searchsorted(original, original)
    is_lost = copy_number > 0
    filled = run.select(original)
    assert filled.times is not None
    filled.times[is_lost] += (copy_number * (steps / copies)[original])[is_lost]
    filled.states[is_lost] = np.nan

    repair = "filled {} lost row(s) with no readings and the input held"
    place = f"{run.source}, after {run.line(int(is_short_gap.argmax()))}"
    report.add_repair(repair, place, len(filled) - len(run))
    return filled


def resample(
    times: Array, states: Array, inputs: Array, step: float
) -> tuple[Array, Array, Indices]:
    """States (n+1, dx) and inputs (n, du) on an even grid, and the row nearest each grid point.

    States are interpolated linearly. Inputs are held, and averaged over each new step.
    """
    times = times - times[0]
    intervals = int(times[-1] / step + RATE_TOLERANCE)
    grid = np.minimum(step * np.arange(intervals + 1), times[-1])
    new_states = np.column_stack([_interpolate(times, state, grid, step) for state in states.T])
    new_inputs = np.column_stack([held_means(times, values, grid) for values in inputs.T])
    # Rounding must not make a constant input vary, nor push a saturated one past its bound.
    new_inputs = new_inputs.clip(inputs.min(axis=0), inputs.max(axis=0))
    return new_states, new_inputs, nearest(times, grid)


def held_means(times: Array, values: Array, grid: Array) -> Array:
    """The mean over each step of `grid`, of a signal that is `values[k]` until `times[k+1]`."""
    integral = np.append(0, np.cumsum(values * np.diff(times)))
    return np.diff(np.interp(grid, times, integral)) / np.diff(grid)


def nearest(times: Array, moments: Array) -> Indices:
    """For each moment, the index of the nearest of the rising `times`."""
    midpoints = (times[:-1] + times[1:]) / 2
    return np.searchsorted(midpoints, moments)


def _interpolate(times: Array, state: Array, grid: Array, step: float) -> Array:
    """A state with missing readings is NaN wherever none is within half a step."""
    is_read = ~np.isnan(state)
    if is_read.all() or not is_read.any():
        return np.interp(grid, times, state)
    read_times = times[is_read]
    distance = abs(read_times[nearest(read_times, grid)] - grid)
    return np.where(distance <= step / 2, np.interp(grid, read_times, state[is_read]), np.nan)
