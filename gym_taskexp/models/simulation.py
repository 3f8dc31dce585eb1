"""What a model does under inputs that are fixed in advance."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.models.machine import advance, copy_rows, sense
from gym_taskexp.native import kernel, raise_pending
from gym_taskexp.trajectory import Trajectory

_HOLDS = (1, 3, 10, 30)
_LONGEST_TRIAL = 400


def replay(
    dynamics: Dynamics, parameters: Array, starts: Array, inputs: Array, noise: Array | None = None
) -> tuple[Array, Array]:
    """States (steps + 1 × dx × n) and outputs (steps + 1 × dy × n), without the sensors' noise.

    `starts` are n full states, `inputs` is steps × du × (1 or n), and `noise` steps × dx × n.
    θ is in the model's shape, or has a flat column for each of the n.
    """
    machine, count = dynamics.machine, starts.shape[1]
    points = machine.points(starts, np.zeros((machine.input_dim, count)))
    states = np.empty((len(inputs) + 1, machine.state_dim, count))
    outputs = np.empty((len(inputs) + 1, machine.output_dim, count))
    theta, work = parameters.reshape(dynamics.size, -1), np.empty((machine.work_rows, count))
    if theta.shape[1] not in (1, count) or inputs.shape[1:] not in {
        (machine.input_dim, n) for n in (1, count)
    }:
        raise ValueError(f"θ {theta.shape} and inputs {inputs.shape} do not fit {count} starts")
    arrays = theta, inputs, np.zeros((0, 0, 0)) if noise is None else noise
    given = (np.require(array, float, ["C", "W"]) for array in arrays)
    _replay(machine.address, points, work, *given, states, outputs)
    raise_pending()
    return states, outputs


def simulated_runs(
    dynamics: Dynamics, model: Model, inputs: Array, rng: np.random.Generator
) -> list[Trajectory]:
    """A noisy run for each column of `inputs` (steps × du × n), cut where it diverges."""
    steps, _, count = inputs.shape
    starts = dynamics.rig.draw_starts(rng, count)
    if dynamics.start_std is not None:
        starts = rng.normal(starts, dynamics.start_std[:, None])
    noise = rng.standard_normal((steps, *starts.shape)) * np.sqrt(model.noise_var)[:, None]
    outputs = replay(dynamics, model.parameters, dynamics.full_states(starts), inputs, noise)[1]
    outputs += rng.standard_normal(outputs.shape) * np.sqrt(model.sensor_var + np.zeros(1))[:, None]
    ends = np.cumprod((np.abs(outputs) < 1e100).all(axis=1), axis=0).sum(axis=0)
    return [
        Trajectory(outputs[:end, :, k], inputs[: end - 1, :, k])
        for k, end in enumerate(ends)
        if end > 1
    ]


def excited_runs(dynamics: Dynamics, model: Model, rng: np.random.Generator) -> list[Trajectory]:
    """Runs under random levels, held for short and long, that show what any experiment could."""
    rig = dynamics.rig
    low, high, rest = rig.limits
    steps = min(rig.horizon, _LONGEST_TRIAL + dynamics.delays.longest)
    reach = np.minimum(high - low, math.sqrt(rig.power or math.inf))
    levels = rest + np.where(np.isfinite(reach), reach, 1.0) * rng.standard_normal(
        (len(_HOLDS), steps, len(rest))
    )
    inputs = [
        np.repeat(rig.limits.clip(own), hold, 0)[:steps]
        for own, hold in zip(levels, _HOLDS, strict=True)
    ]
    return simulated_runs(dynamics, model, np.stack(inputs, axis=2), rng)


@kernel
def _replay(
    machine: int,
    points: Array,
    work: Array,
    theta: Array,
    inputs: Array,
    noise: Array,
    states: Array,
    outputs: Array,
) -> None:
    _, dx, count = states.shape
    for step in range(len(states)):
        sense(machine, points, theta, work)
        copy_rows(points, states[step], dx)
        copy_rows(work, outputs[step], outputs.shape[1])
        if step == len(inputs):
            break
        for i in range(inputs.shape[1]):
            for k in range(count):
                points[dx + i, k] = inputs[step, i, k if inputs.shape[2] > 1 else 0]
        advance(machine, points, theta, work)
        for i in range(dx if len(noise) else 0):
            for k in range(count):
                points[i, k] += noise[step, i, k]
