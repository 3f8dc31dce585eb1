"""Dead time on a log's own clock: what acts at time t is what the log has at t − delay.

A model's queue counts steps, which will not do if they are uneven, or if an input ramps. The filter
then steps the model without its queue, and cuts each step into *pieces* wherever another row of a
delayed input begins to act. Each filter of a bank has its own delays, and so its own pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel, routine
from gym_taskexp.models.dead_time import NOT_NAMED
from gym_taskexp.models.layout import driving_rows, interval_row, ramp_rows

_SAME_TIME = 1e-9  # sample times


class LoggedDrive(NamedTuple):
    """What drives the model at each row of some runs. Time is counted in sample times.

    Attributes:
        times: Each row's time since its run began.
        intervals: The length of the step from each row.
        values: [u, d] at each row.
        ramps: How much they change over that step.
    """

    times: Array
    intervals: Array
    values: Array
    ramps: Array


class Playback(NamedTuple):
    """Where each of K filters is in the log. With no filters, it is not in use."""

    delays: Array  # of [u, d], each × K, as are the next two
    earlier: Array  # the values before the run
    sources: Array  # the row whose value acts now
    elapsed: Array  # K, of the step in hand


def new_playback(drive: LoggedDrive, filters: int) -> Playback:
    shape = drive.values.shape[1], filters
    return Playback(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64), np.zeros(filters))


@routine
def rewind(model: Handle, theta: Array, earlier_input: Array, row: int, playback: Playback) -> None:
    """Go to just before the run that begins at `row`."""
    for k in range(len(playback.elapsed)):
        playback.elapsed[k] = 0.0
        playback.sources[:, k] = row - 1
        for i in range(model[0].input_dim):
            index = model[0].delay_parameters[i]
            delay = model[0].fixed_delays[i] if index == NOT_NAMED else theta[index, k]
            playback.delays[i, k] = delay if delay > 0 else 0.0
            playback.earlier[i, k] = earlier_input[i, k]


@inner_kernel
def set_piece(
    model: Handle, drive: LoggedDrive, first_row: int, row: int, playback: Playback, points: Array
) -> bool:
    """Give `points` the next piece of the step from `row`, and return whether it is the last.

    A filter that has finished the step before the others gets pieces of no length.
    """
    values = driving_rows(model[0], points)
    ramps = ramp_rows(model[0], points)
    intervals = interval_row(model[0], points)
    filters = len(playback.elapsed)
    is_last = True
    for k in range(filters):
        begin = playback.elapsed[k]
        end = _move_sources(drive, row, playback, k)
        is_last &= end == drive.intervals[row]
        playback.elapsed[k] = end
        for column in range(k, len(intervals), filters):
            intervals[column] = end - begin
        for i in range(len(values)):
            source = playback.sources[i, k]
            value = playback.earlier[i, k]
            ramp = 0.0
            if source >= first_row:
                value = drive.values[source, i]
                ramp = drive.ramps[source, i]
                if drive.intervals[source] > 0:
                    slope = ramp / drive.intervals[source]
                    value += slope * (begin - _onset(drive, source, playback.delays[i, k], row))
                    ramp = slope * (end - begin)
            for column in range(k, len(intervals), filters):
                values[i, column] = value
                if len(ramps):
                    ramps[i, column] = ramp
    if is_last:
        playback.elapsed[:] = 0.0
    return is_last


@routine
def _move_sources(drive: LoggedDrive, row: int, playback: Playback, k: int) -> float:
    """Move filter `k` on to the rows that act now, and return when the first of them ends."""
    end = drive.intervals[row]
    for i in range(len(playback.sources)):
        while playback.sources[i, k] < row:
            onset = _onset(drive, playback.sources[i, k] + 1, playback.delays[i, k], row)
            if onset > playback.elapsed[k] + _SAME_TIME:
                end = onset if onset < end - _SAME_TIME else end
                break
            playback.sources[i, k] += 1
    return float(end)


@routine
def _onset(drive: LoggedDrive, source: int, delay: float, row: int) -> float:
    """How long after `row` the value of the row `source` begins to act."""
    return drive.times[source] - drive.times[row] + delay
