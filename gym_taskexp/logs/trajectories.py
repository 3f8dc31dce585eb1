"""From a run on an even clock to trajectories, none of which spans a gap or a missing value."""

from __future__ import annotations

import numpy as np

from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.records.request import ReadRequest
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.resampling import resample, with_lost_rows
from gym_taskexp.logs.time.sample_time import RunSampling, gapless_steps
from gym_taskexp.logs.time.slow_sensors import (
    slow_sensor_advice,
    with_slow_inputs_held,
    with_slow_states_interpolated,
)
from gym_taskexp.trajectory import Trajectory


def cut_at_gaps(
    run: LoggedRun, sampling: RunSampling | None, sample_time: float | None, request: ReadRequest
) -> list[Trajectory]:
    """The unbroken pieces of `run`. What they leave out goes to the request's report."""
    report = request.report
    new_step = _resampling_step(sampling, request)
    run = _with_holes_filled(run, sampling, new_step, request)
    is_usable = _usable_steps(run, sampling, new_step, request)

    pieces = []
    used_rows = 0
    lines = run.lines
    for start, stop in _true_stretches(is_usable):
        rows = slice(start, stop + 1)
        states = run.states[rows]
        inputs = run.inputs[start:stop]
        piece_lines = lines[rows]
        if request.keep_missing and np.isnan(states).all():
            continue
        if new_step is not None and run.times is not None:
            states, inputs, nearest_rows = resample(run.times[rows], states, inputs, new_step)
            piece_lines = piece_lines[nearest_rows]
        if len(inputs) == 0:
            report.add_loss(f"{run.source}: a stretch shorter than the sample time {new_step:g}")
            continue
        pieces.append(Trajectory(states, inputs, sample_time, run.source, piece_lines, start))
        used_rows += stop + 1 - start

    report.dropped_rows += len(run) - used_rows
    if len(pieces) > 1:
        report.split_runs += 1
    return pieces


def _resampling_step(sampling: RunSampling | None, request: ReadRequest) -> float | None:
    """The step to resample a run to, or None if it keeps its rows."""
    if request.sample_time is None or sampling is None:
        return None
    # To interpolate a run that is at the sample time already would only smooth its noise.
    if sampling.runs_at(request.sample_time):
        return None
    return request.sample_time


def _with_holes_filled(
    run: LoggedRun, sampling: RunSampling | None, new_step: float | None, request: ReadRequest
) -> LoggedRun:
    """Fill in what the options allow: values between a slow sensor's readings, and lost rows."""
    if request.keep_missing or request.sample_time is not None:
        run = with_slow_inputs_held(run, request.report)
    if request.keep_missing:
        return with_lost_rows(run, sampling, request.report)
    if new_step is not None:
        return with_slow_states_interpolated(run, new_step)
    return run


def _usable_steps(
    run: LoggedRun, sampling: RunSampling | None, new_step: float | None, request: ReadRequest
) -> Mask:
    """Which steps from a row to the next are transitions. The first that is not is reported."""
    report = request.report
    is_usable = np.asarray(~np.isnan(run.inputs[:-1]).any(axis=1))
    if not request.keep_missing:
        has_state = np.asarray(~np.isnan(run.states).any(axis=1))
        is_usable &= has_state[:-1] & has_state[1:]
    if not is_usable.all() and (advice := slow_sensor_advice(run, request.keep_missing)):
        report.add_loss(advice)

    if run.times is not None:
        is_usable &= gapless_steps(run.times, sampling, new_step)
    if not is_usable.all():
        report.add_loss(_why_unusable(run, int(is_usable.argmin()), request.keep_missing))
    if len(is_usable) == 0:
        report.add_loss(f"{run.source}: a run of one row")
    return is_usable


def _why_unusable(run: LoggedRun, step: int, keep_missing: bool) -> str:
    """Where a step breaks, and what breaks it."""
    for sample in (step, step + 1):
        for column, values in run.signals():
            is_needed = sample == step if column.role == "inputs" else not keep_missing
            if is_needed and np.isnan(values[sample]):
                return f"{column.place(run.rows[sample])}: a missing value"

    time = run.time_column
    before, after = run.rows[step : step + 2]
    for row in (before, after):
        if np.isnan(time.values[row]):
            return f"{time.place(row)}: a missing value"
    if run.times is not None and np.isnan(run.times[step : step + 2]).any():
        return f"{time.place(after)}: a tick of the clock with too few or too many rows"
    return f"{time.place(after)}: a step of {time.values[after] - time.values[before]:g}"


def _true_stretches(mask: Mask) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
