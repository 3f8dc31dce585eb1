"""Fixed scenarios with matched moments, on which the best weights are a smooth function of θ.

The noise comes in antithetic pairs. Given two rollouts for each of its numbers, it also has exactly
its covariance. A linear-quadratic problem then has no sampling error at all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.scenarios import Scenarios
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem


def matched_scenarios(
    task: ControlProblem, models: Sequence[Model], count: int
) -> tuple[Array, Scenarios]:
    """θ and scenarios, in pairs that are shared out among `models`.

    θ has a flat column for each scenario, or one for all if there is only one model.
    """
    rng = np.random.default_rng(0)
    pairs = count // 2
    if len(models) > 1:
        models = [models[k % len(models)] for k in range(pairs)]
    theta = np.array([model.parameters.ravel() for model in models]).T
    noise_std = np.sqrt([model.noise_var for model in models]).T
    sensor_std = np.sqrt([model.sensor_var + np.zeros(task.output_dim) for model in models]).T
    if not sensor_std.any():
        sensor_std = sensor_std[:0]
    start_std = task.dynamics.start_std
    if start_std is None or not start_std.any():
        start_std = np.zeros(0)

    noise_rows = task.horizon * task.state_dim
    sensor_rows = task.horizon * len(sensor_std)
    draws = _standard_draws(rng, noise_rows + sensor_rows + len(start_std), pairs)
    noise, sensor_noise, start_noise = np.split(draws, [noise_rows, noise_rows + sensor_rows])
    noise = noise.reshape(task.horizon, task.state_dim, pairs) * noise_std
    sensor_noise = sensor_noise.reshape(task.horizon, len(sensor_std), pairs) * sensor_std

    # Not `Dynamics.draw_starts`, since the spread of the start must come from the matched draws.
    starts = np.tile(task.draw_starts(rng, pairs), 2)
    if len(start_std):
        starts += start_std[:, None] * _with_opposites(start_noise)
    if len(models) > 1:
        theta = np.tile(theta, 2)
    return theta, Scenarios(starts, _with_opposites(noise), _with_opposites(sensor_noise))


def _standard_draws(rng: np.random.Generator, rows: int, count: int) -> Array:
    """Standard normal draws, whose second moments are exact if there are enough of them."""
    draws = rng.standard_normal((rows, count))
    if count < rows:
        return draws
    orthonormal, _ = np.linalg.qr(draws.T)
    return orthonormal.T * np.sqrt(count)


def _with_opposites(draws: Array) -> Array:
    return np.concatenate([draws, -draws], axis=-1)
