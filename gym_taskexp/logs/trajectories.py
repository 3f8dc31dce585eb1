"""From a run to trajectories, none of which spans a gap or a missing value."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.records.request import ReadRequest
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.gaps import gap_advice, gapless_steps
from gym_taskexp.logs.time.jumps import with_one_row_a_stamp
from gym_taskexp.logs.time.resampling import resampled, with_lost_rows
from gym_taskexp.logs.time.rounded_stamps import even_step
from gym_taskexp.logs.time.sample_time import SAME_RATE, RunSampling
from gym_taskexp.logs.time.slow_sensors import (
    slow_sensor_advice,
    with_driving_filled,
    with_slow_states_interpolated,
)
from gym_taskexp.trajectory import Trajectory


def cut_at_gaps(
    run: LoggedRun, sampling: RunSampling | None, sample_time: float | None, request: ReadRequest
) -> list[Trajectory]:
    """The unbroken pieces of `run`. What they leave out goes to the request's report."""
    report = request.report
    new_step = _resampling_step(sampling, request)
    if new_step is None and not request.keep_times:
        run = with_one_row_a_stamp(run, report)
    if new_step is None and sampling is not None and request.sample_time is not None:
        # It keeps its rows, so a clock that is a little off must not pass for the requested one.
        is_same = math.isclose(sampling.step, request.sample_time, rel_tol=SAME_RATE)
        sample_time = request.sample_time if is_same else sampling.step
    run = _with_holes_filled(run, sampling, new_step, request)
    is_usable = _usable_steps(run, sampling, new_step, request)

    pieces = []
    used_rows = 0
    for start, stop in _true_stretches(is_usable):
        piece = run.select(slice(start, stop + 1))
        if request.keep_missing and np.isnan(piece.states).all():
            continue
        if new_step is not None:
            piece = resampled(piece, new_step, request)
        if len(piece) == 1:
            report.add_loss(f"{run.source}: a stretch shorter than the sample time {new_step:g}")
            continue
        pieces.append(_trajectory(piece, start, sample_time, request))
        used_rows += stop + 1 - start

    report.dropped_rows += len(run) - used_rows
    if len(pieces) > 1:
        report.split_runs += 1
    return pieces


def _trajectory(
    piece: LoggedRun, first_step: int, sample_time: float | None, request: ReadRequest
) -> Trajectory:
    """Only the piece's last row may lack an input or a signal."""
    times = None
    if request.keep_times and piece.times is not None:
        sample_time = even_step(piece.times)
        times = piece.times if sample_time is None else None
    inputs, signals = np.hsplit(piece.driving, [piece.input_dim])
    named_signals = zip(request.exogenous_names, signals.T, strict=True)
    return Trajectory(
        piece.states,
        inputs[:-1],
        sample_time,
        piece.source,
        piece.lines,
        first_step,
        exogenous={name: values[~np.isnan(values)] for name, values in named_signals},
        times=times,
        last_input=None if np.isnan(inputs[-1]).any() else inputs[-1],
    )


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
    run = with_driving_filled(run, request)
    if request.keep_missing:
        return with_lost_rows(run, sampling, request)
    if new_step is not None:
        return with_slow_states_interpolated(run, new_step)
    return run


def _usable_steps(
    run: LoggedRun, sampling: RunSampling | None, new_step: float | None, request: ReadRequest
) -> Mask:
    """Which steps from a row to the next are transitions. The first that is not is reported."""
    report = request.report
    is_usable = np.asarray(~np.isnan(run.driving[:-1]).any(axis=1))
    if not request.keep_missing:
        has_state = np.asarray(~np.isnan(run.states).any(axis=1))
        is_usable &= has_state[:-1] & has_state[1:]
    if not is_usable.all() and (advice := slow_sensor_advice(run, request.keep_missing)):
        report.add_loss(advice)

    if run.times is not None:
        is_usable &= gapless_steps(run, sampling, new_step, request)
    if not is_usable.all():
        step = int(is_usable.argmin())
        cause = _missing_value(run, step, request.keep_missing)
        report.add_loss(cause or _gap(run, step) + gap_advice(run, sampling, new_step, request))
    if len(is_usable) == 0:
        report.add_loss(f"{run.source}: a run of one row")
    return is_usable


def _missing_value(run: LoggedRun, step: int, keep_missing: bool) -> str | None:
    """The place of a value that a step needs and lacks, if there is one."""
    for sample in (step, step + 1):
        for column, values in run.signals():
            is_needed = not keep_missing if column.role == "states" else sample == step
            if is_needed and np.isnan(values[sample]):
                return f"{column.place(run.rows[sample])}: a missing value"

    assert run.times is not None
    time = run.time_column
    for row in run.rows[step : step + 2]:
        if np.isnan(time.values[row]):
            return f"{time.place(row)}: a missing value"
    if np.isnan(run.times[step : step + 2]).any():
        return (
            f"{time.place(run.rows[step + 1])}: a tick of the clock with too few or too many rows"
        )
    return None


def _gap(run: LoggedRun, step: int) -> str:
    time = run.time_column
    before, after = run.rows[step : step + 2]
    return f"{time.place(after)}: a step of {time.values[after] - time.values[before]:g}"


def _true_stretches(mask: Mask) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
