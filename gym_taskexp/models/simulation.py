"""Runs as a rig with this model would log them."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.models.rollout import replay
from gym_taskexp.trajectory import Trajectory

_HOLDS = (1, 3, 10, 30)  # steps for which each run keeps a level
_LONGEST_RUN = 400
_DIVERGED = 1e100


def simulated_runs(
    dynamics: Dynamics, model: Model, inputs: Array, rng: np.random.Generator
) -> list[Trajectory]:
    """A noisy run for each column of `inputs` (steps × du × n), cut where it diverges."""
    steps, _, count = inputs.shape
    starts = dynamics.draw_starts(rng, count)
    noise = rng.standard_normal((steps, *starts.shape)) * np.sqrt(model.noise_var)[:, None]
    outputs = replay(
        dynamics, model.parameters, dynamics.full_states(starts), inputs, noise
    ).outputs
    sensor_std = np.sqrt(np.atleast_1d(model.sensor_var))
    outputs += rng.standard_normal(outputs.shape) * sensor_std[:, None]
    is_finite = (np.abs(outputs) < _DIVERGED).all(axis=1)
    lengths = np.cumprod(is_finite, axis=0).sum(axis=0)
    return [
        Trajectory(
            outputs[:length, :, k],
            inputs[: length - 1, :, k],
            exogenous=dynamics.rig.course.by_name(0, length),
            has_held_inputs=True,
        )
        for k, length in enumerate(lengths)
        if length > 1
    ]


def excited_runs(dynamics: Dynamics, model: Model, rng: np.random.Generator) -> list[Trajectory]:
    """Runs under random levels, held for short and long, that show what any experiment could."""
    rig = dynamics.rig
    low, high, rest = rig.limits
    steps = min(rig.horizon, _LONGEST_RUN + dynamics.delays.longest)
    amplitude = np.minimum(high - low, math.sqrt(rig.power or math.inf))
    amplitude = np.where(np.isfinite(amplitude), amplitude, 1.0)
    inputs = []
    for hold in _HOLDS:
        levels = rig.limits.clip(rest + amplitude * rng.standard_normal((steps, len(rest))))
        inputs.append(np.repeat(levels, hold, axis=0)[:steps])
    return simulated_runs(dynamics, model, np.stack(inputs, axis=2), rng)
