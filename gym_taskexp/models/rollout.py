"""The rollout: many copies of a model, stepped under a policy, with noise.

    for each step:   u = policy(…),   x ← f(x, u, θ, d) + w,   and on request y = g(x, u, θ, d) + v

`roll_out` is that loop, and a policy is a routine that writes the inputs into the points. Where
Python must choose the inputs, as in an env, it calls the loop's parts, `transition` and `observe`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inlined, inner_kernel, raise_pending, routine
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.calls import advance, sense
from gym_taskexp.models.layout import input_rows, set_schedule
from gym_taskexp.numerics.small_matrices import add_rows, copy_rows


class Batch(NamedTuple):
    """n copies of a model, as `advance` and `sense` take them. It lasts for one kernel's call."""

    model: Handle
    points: Array
    theta: Array
    work: Array


@inlined
def roll_out(
    act: Callable[[Any, Batch, int], None],
    policy: Any,
    batch: Batch,
    schedule: Array,
    noise: Array,
    path: Array,
) -> None:
    """Take a step for each entry of `noise` (steps × (dx or 0) × n), along the table `schedule`.

    Before each, `act(policy, batch, step)` sets the inputs. After each, the first rows of the
    points are copied to `path` (steps × rows to keep × n), unless that is empty.
    """
    set_schedule(batch.model, batch.points, schedule, 0)
    for step in range(len(noise)):
        act(policy, batch, step)
        transition(batch, noise[step])
        set_schedule(batch.model, batch.points, schedule, step + 1)
        if len(path):
            copy_rows(batch.points, path[step], path.shape[1])


@routine
def transition(batch: Batch, noise: Array) -> None:
    """x ← f(x, u, θ) + w. The noise w is dx × n, or has no rows."""
    advance(batch.model, batch.points, batch.theta, batch.work)
    add_rows(noise, batch.points)


@routine
def observe(batch: Batch, noise: Array, periods: Array, outputs: Array) -> None:
    """y = g(x, u, θ) + v, with angles wrapped. The noise v is dy × n, or has no rows."""
    sense(batch.model, batch.points, batch.theta, batch.work)
    add_rows(noise, batch.work)
    for j in range(len(periods)):
        if periods[j] > 0:
            for k in range(outputs.shape[1]):
                batch.work[j, k] = shortest(batch.work[j, k], periods[j])
    copy_rows(batch.work, outputs, len(periods))


class Replay(NamedTuple):
    """States (steps + 1 × dx × n) and outputs (steps + 1 × dy × n), without the sensors' noise."""

    states: Array
    outputs: Array


def replay(
    dynamics: Dynamics,
    parameters: Array,
    starts: Array,
    inputs: Array,
    noise: Array | None = None,
    schedule: Array | None = None,
) -> Replay:
    """The rollout under inputs that are fixed in advance.

    `starts` are n full states, `inputs` is steps × du × (1 or n), and `noise` steps × dx × n. θ is
    in the model's shape, or has a flat column for each of the n. `schedule` is a table from the
    first of these steps on. By default it is the usual one, from an episode's start.
    """
    model = dynamics.compiled
    layout = model.layout
    steps = len(inputs)
    count = starts.shape[1]
    if noise is None or not len(noise):
        noise = np.zeros((steps, 0, count))
    elif len(noise) < steps or noise.shape[1:] != (layout.state_dim, count):
        raise ValueError(f"noise {noise.shape} does not fit {steps} steps of {count} starts")
    if inputs.shape[1:] not in ((layout.input_dim, 1), (layout.input_dim, count)):
        raise ValueError(f"inputs {inputs.shape} do not fit {count} starts")

    states = np.empty((steps + 1, layout.state_dim, count))
    states[0] = starts[: layout.state_dim]
    outputs = np.empty((steps + 1, model.output_dim, count))
    _replay(
        model.handle,
        layout.points(starts),
        model.columns(parameters),
        model.new_work(count),
        np.require(inputs, float, ["C", "W"]),
        np.require(dynamics.schedule if schedule is None else schedule, float, ["C", "W"]),
        np.require(noise[:steps], float, ["C", "W"]),
        states,
        outputs,
    )
    raise_pending()
    return Replay(states, outputs)


@inner_kernel
def _replay(
    model: Handle,
    points: Array,
    theta: Array,
    work: Array,
    inputs: Array,
    schedule: Array,
    noise: Array,
    states: Array,
    outputs: Array,
) -> None:
    batch = Batch(model, points, theta, work)
    roll_out(_play_fixed_inputs, (inputs, outputs), batch, schedule, noise, states[1:])
    _record_outputs(batch, outputs[-1])


@routine
def _play_fixed_inputs(policy: tuple[Array, Array], batch: Batch, step: int) -> None:
    inputs, outputs = policy
    _record_outputs(batch, outputs[step])
    applied = input_rows(batch.model, batch.points)
    is_shared = inputs.shape[2] == 1
    for i in range(len(applied)):
        for k in range(applied.shape[1]):
            applied[i, k] = inputs[step, i, 0 if is_shared else k]


@routine
def _record_outputs(batch: Batch, outputs: Array) -> None:
    sense(batch.model, batch.points, batch.theta, batch.work)
    copy_rows(batch.work, outputs, len(outputs))
