"""New rows for a run: in its short gaps, or on a grid of another sample time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.records.column import Indices
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.gaps import MAX_LOST_ROWS
from gym_taskexp.logs.time.sample_time import JITTER, RATE_TOLERANCE, RunSampling

MAX_ADDED_ROWS = 10_000_000


def with_lost_rows(run: LoggedRun, sampling: RunSampling | None, request: ReadRequest) -> LoggedRun:
    """`run` with a row for each sample of its short gaps: no readings, and the input held.

    A run that may keep its own times gets them only if that makes it even, and so quicker to fit.
    """
    if run.times is None or sampling is None or not sampling.is_even:
        return run
    steps = np.diff(run.times, append=run.times[-1])
    samples_per_step = np.rint(steps / sampling.step)
    is_short = (samples_per_step <= MAX_LOST_ROWS + 1) & (steps <= (request.max_gap or np.inf))
    is_short_gap = is_short & (samples_per_step > 1)
    if not is_short_gap.any():
        return run
    if request.keep_times:
        is_on_grid = np.isclose(steps, samples_per_step.clip(1) * sampling.step, RATE_TOLERANCE, 0)
        if sampling.has_several_rates or (is_short & ~is_on_grid)[:-1].any():
            return run

    copies = np.where(is_short_gap, samples_per_step, 1).astype(int)
    original = np.repeat(np.arange(len(run)), copies)
    copy_number = np.arange(len(original)) - np.searchsorted(original, original)
    is_lost = copy_number > 0
    before = original[is_lost]
    shares = copy_number[is_lost] / copies[before]
    ramps = np.nan_to_num(run.driving[before + 1] - run.driving[before])
    ramps *= request.interpolated_among(run.driving.shape[1])
    filled = run.select(original)
    assert filled.times is not None
    filled.times[is_lost] += shares * steps[before]
    filled.driving[is_lost] += shares[:, None] * ramps
    filled.states[is_lost] = np.nan

    repair = "filled {} lost row(s) with no readings and the input held"
    place = f"{run.source}, after {run.line(int(is_short_gap.argmax()))}"
    request.report.add_repair(repair, place, len(filled) - len(run))
    return filled


def resampled(run: LoggedRun, step: float, request: ReadRequest) -> LoggedRun:
    """An unbroken run on an even grid. Each new row has the line of the nearest old one.

    States are interpolated linearly, and so are the signals in `interpolate`. The other signals
    are held, and averaged over each new step.
    """
    assert run.times is not None
    times = run.times - run.times[0]
    if times[-1] / step > len(run) + MAX_ADDED_ROWS:
        raise InputError(
            f"{run.source} would have {times[-1] / step:.3g} rows at a step of {step:g}: "
            f"raise {option('sample_time')}"
        )
    grid = np.minimum(step * np.arange(int(times[-1] / step + RATE_TOLERANCE) + 1), times[-1])
    nearest_rows = nearest(times, grid)
    states = np.column_stack([_interpolate(times, state, grid, step) for state in run.states.T])

    is_in_long_step = np.diff(times)[np.searchsorted(times[1:-1], grid)] > (1 + JITTER) * step
    is_made_up = is_in_long_step & (abs(times[nearest_rows] - grid) > step / 2)
    if request.keep_missing:
        states[is_made_up] = np.nan
    elif is_made_up.any():
        repair = (
            "made up {} reading(s) between rows that are further apart than the sample time, "
            f"so errors will look too small: raise {option('sample_time')}"
        )
        place = f"{run.source}, {run.line(nearest_rows[is_made_up.argmax()])}"
        request.report.add_repair(repair, place, int(is_made_up.sum()))

    driving = np.full((len(grid), run.driving.shape[1]), np.nan)
    is_interpolated = request.interpolated_among(driving.shape[1])
    for old, new, is_linear in zip(run.driving.T, driving.T, is_interpolated, strict=True):
        if is_linear:
            is_known = ~np.isnan(old)
            new[:] = np.interp(grid, times[is_known], old[is_known])
        else:
            # Rounding must not make a constant input vary, nor push a saturated one past its bound.
            new[:-1] = held_means(times, old[:-1], grid).clip(old[:-1].min(), old[:-1].max())
    return replace(run, states=states, driving=driving, times=grid, rows=run.rows[nearest_rows])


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
