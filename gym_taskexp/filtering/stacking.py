"""Lays runs end to end, as the filter's forward pass takes them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array, InputError
from gym_taskexp.filtering.forward_pass import StackedRuns
from gym_taskexp.models.base import Dynamics
from gym_taskexp.trajectory import Trajectory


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
    """A row for each reading. A run's last reading has no input, so the one before is repeated."""
    edges = np.cumsum([0, *(len(run) + 1 for run in runs)])
    outputs = np.vstack([_thinned(run.states, stride) for run in runs])
    inputs = np.vstack([rows for run in runs for rows in (run.inputs, run.inputs[-1:])])
    if reads_new_input:  # the last reading then depends on an input that is not known
        outputs[edges[1:] - 1] = np.nan
    schedule = np.vstack([dynamics.schedule_of(run) for run in runs])
    return StackedRuns(outputs, inputs, schedule, edges, start_var)


def _thinned(readings: Array, stride: int) -> Array:
    """Of each output's readings, the first and one in `stride` after it. The others become NaN."""
    if stride == 1:
        return readings
    earlier_readings = np.cumsum(~np.isnan(readings), axis=0) - 1
    return np.where(earlier_readings % stride == 0, readings, np.nan)
