"""The limited quantities along runs whose inputs are fixed in advance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, raise_pending, routine
from gym_taskexp.models.constraint_calls import ConstraintHandle, limited_quantities
from gym_taskexp.models.layout import input_rows
from gym_taskexp.models.rollout import Batch, roll_out
from gym_taskexp.problem import ControlProblem


class _Playback(NamedTuple):
    inputs: Array
    rows: ConstraintHandle
    quantities: Array


def play_back(
    problem: ControlProblem,
    starts: Array,
    theta: Array,
    inputs: Array,
    schedule: Array,
    noise: Array | None = None,
) -> Array:
    """q at the start and then in each step (steps + 1 × quantities × n), as `by_step` has it.

    starts: n full states.
    theta: flat, with a column for each of the n or one for all.
    inputs: steps × du × (1 or n).
    schedule: a table from the first of these steps on.
    noise: steps × dx × n. None or an empty array is no noise.
    """
    rows = problem.constraint_rows
    model = problem.dynamics.compiled
    steps = len(inputs)
    count = starts.shape[1]
    if noise is None or not noise.size:
        noise = np.zeros((steps, 0, count))
    elif noise.shape != (steps, problem.state_dim, count):
        raise ValueError(f"noise {noise.shape} does not fit {steps} steps of {count} starts")
    playback = _Playback(
        inputs=np.broadcast_to(inputs, (steps, problem.input_dim, count)).astype(float, order="C"),
        rows=rows.handle,
        quantities=np.empty((steps + 1, len(rows.quantity_names), count)),
    )
    batch = Batch(
        model.handle, model.layout.points(starts), model.columns(theta), model.new_work(count)
    )
    no_path = np.empty((0, 0, count))
    _play_back(playback, batch, schedule, np.ascontiguousarray(noise), no_path)
    raise_pending()
    return rows.by_step(playback.quantities)


@inner_kernel
def _play_back(
    playback: _Playback, batch: Batch, schedule: Array, noise: Array, no_path: Array
) -> None:
    roll_out(_act, playback, batch, schedule, noise, no_path)
    _record(playback, batch, len(noise))


@routine
def _act(playback: _Playback, batch: Batch, step: int) -> None:
    applied = input_rows(batch.model, batch.points)
    for i in range(len(applied)):
        for k in range(applied.shape[1]):
            applied[i, k] = playback.inputs[step, i, k]
    _record(playback, batch, step)


@routine
def _record(playback: _Playback, batch: Batch, step: int) -> None:
    quantities = playback.quantities[step]
    limited_quantities(playback.rows, batch.points, batch.theta, batch.work, quantities)
