"""Lays runs end to end, as the filter's forward pass takes them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array, InputError
from gym_taskexp.filtering.playback import LoggedDrive
from gym_taskexp.models.base import Dynamics
from gym_taskexp.trajectory import Trajectory


class StackedRuns(NamedTuple):
    """Runs end to end: run r has the rows from `edges[r]` to `edges[r + 1]`.

    A first state has the variances `start_var[r]` or, where those are NaN, one sample's noise.
    """

    outputs: Array
    inputs: Array
    schedule: Array
    drive: LoggedDrive
    edges: Array
    start_var: Array


def check_runs(dynamics: Dynamics, runs: Sequence[Trajectory]) -> None:
    outputs = dynamics.compiled.output_dim
    inputs = dynamics.layout.input_dim
    for run in runs:
        if not len(run) or run.states.shape[1] != outputs or run.inputs.shape[1] != inputs:
            raise InputError(
                f"{run.source or 'a run'} has readings of shape {run.states.shape} and inputs of "
                f"shape {run.inputs.shape}: give (n+1, {outputs}) and (n, {inputs}), with n ≥ 1"
            )


def begins_at_start(runs: Sequence[Trajectory]) -> NDArray[np.bool_]:
    """For each run, False if it follows a gap in a log, or a step that was left out."""
    begins = np.array([run.first_step == 0 for run in runs])
    for index, (before, run) in enumerate(itertools.pairwise(runs), start=1):
        if run.source and run.source == before.source:
            begins[index] = False
    return begins


def stack_runs(
    dynamics: Dynamics,
    runs: Sequence[Trajectory],
    start_var: Array,
    stride: int,
    reads_new_input: bool,
) -> StackedRuns:
    """A row for each reading. One that does not count is NaN."""
    edges = np.cumsum([0, *(len(run) + 1 for run in runs)])
    drives = [_drive(dynamics, run) for run in runs]
    drive = LoggedDrive(*map(np.concatenate, zip(*drives, strict=True)))
    outputs = np.vstack(
        [
            _thinned(_counted_readings(dynamics, run, own_drive, reads_new_input), stride)
            for run, own_drive in zip(runs, drives, strict=True)
        ]
    )
    inputs, signals = np.hsplit(drive.values, [dynamics.layout.input_dim])
    schedule = dynamics.layout.schedule_table(signals, drive.ramps, drive.intervals)
    return StackedRuns(outputs, inputs.copy(), schedule, drive, edges, start_var)


def _drive(dynamics: Dynamics, run: Trajectory) -> LoggedDrive:
    intervals = dynamics.intervals_of(run)
    values, ramps = map(np.ascontiguousarray, dynamics.drive_of(run))
    times = np.append(0.0, np.cumsum(intervals))
    return LoggedDrive(times, np.append(intervals, 1.0), values, ramps)


def _counted_readings(
    dynamics: Dynamics, run: Trajectory, drive: LoggedDrive, reads_new_input: bool
) -> Array:
    readings = np.array(run.states, order="C")
    if run.last_input is None and (reads_new_input or dynamics.ramps_inputs_of(run)):
        readings[-1] = np.nan  # it depends on an input that is not known

    # Of two rows with one stamp, the first may say nothing that the second does not.
    rows = np.flatnonzero(drive.intervals == 0)
    if not rows.size:
        return readings
    second = readings[rows + 1]
    # A reading that is written twice would pass for two that agree, and so for a perfect sensor.
    is_redundant = readings[rows] == second
    if dynamics.is_state_measured:
        is_redundant |= ~np.isnan(second)
    if dynamics.layout.holds_input:
        # If its input has jumped already, its reading may be from before the jump or after.
        inputs = drive.values[:, : dynamics.layout.input_dim]
        from_old = np.abs(inputs[rows] - inputs[(rows - 1).clip(0)])
        from_new = np.abs(inputs[rows] - inputs[rows + 1])
        is_redundant |= (from_new < from_old).any(axis=1, keepdims=True) & ~np.isnan(second)
    readings[rows] = np.where(is_redundant, np.nan, readings[rows])
    return readings


def _thinned(readings: Array, stride: int) -> Array:
    """Of each output's readings, the first and one in `stride` after it. The others become NaN."""
    if stride == 1:
        return readings
    earlier_readings = np.cumsum(~np.isnan(readings), axis=0) - 1
    return np.where(earlier_readings % stride == 0, readings, np.nan)
