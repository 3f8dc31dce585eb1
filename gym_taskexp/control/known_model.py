"""The model of a user who knows the parameters, and perhaps not the noise."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, brief
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import resting_point
from gym_taskexp.models.base import Model, variances
from gym_taskexp.models.given_parameters import given_parameters
from gym_taskexp.problem import ControlProblem

_ASSUMED_NOISE = 0.01  # a standard deviation, as a share of how far the signal moves


def known_model(
    task: ControlProblem,
    parameters: ArrayLike | Mapping[str, float],
    noise_var: ArrayLike | None,
    sensor_var: ArrayLike | None,
) -> Model:
    """A noise level that is None is the task's. If the task has none either, it is small."""
    dynamics = task.dynamics
    theta = given_parameters(dynamics, "parameters", parameters)
    noise_var = dynamics.known_noise if noise_var is None else noise_var
    sensor_var = dynamics.known_sensor_noise if sensor_var is None else sensor_var
    assumed = {}
    if noise_var is None:
        noise_var = assumed["noise_var"] = (_ASSUMED_NOISE * _state_sizes(task)) ** 2
    if sensor_var is None:
        sensor_var = assumed["sensor_var"] = (_ASSUMED_NOISE * _output_sizes(task, theta)) ** 2
    if assumed and not dynamics.is_state_measured:
        levels = " and ".join(
            f"{name}={brief([float(f'{value:.2g}') for value in level], 40)}"
            for name, level in assumed.items()
        )
        warnings.warn(
            f"the task leaves the noise to be estimated, so the controller assumes {levels}: "
            "give synthesise the rig's own",
            RuntimeWarning,
            stacklevel=3,
        )
    return Model(
        theta,
        variances("noise_var", noise_var, task.state_dim),
        variances("sensor_var", sensor_var, task.output_dim),
    )


def _state_sizes(task: ControlProblem) -> Array:
    return typical_sizes(task)[: task.state_dim]


def _output_sizes(task: ControlProblem, theta: Array) -> Array:
    """How far each output moves when the states do, or 1 if it does not."""
    dynamics = task.dynamics
    start = resting_point(task)[: task.state_dim, None]
    states = np.hstack([start, start + np.diag(_state_sizes(task))])
    outputs = dynamics.measure(dynamics.full_states(states), theta)
    sizes = np.linalg.norm(outputs[:, 1:] - outputs[:, :1], axis=1)
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
