"""From what a user says of the true system to its `Model`."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.models.base import Model, variances
from gym_taskexp.models.given_parameters import given_parameters
from gym_taskexp.task import Task

Truth = ArrayLike | Mapping[str, float]


def given_truth(true_matrix: Truth | None, true_parameters: Truth | None) -> Truth | None:
    if true_matrix is not None and true_parameters is not None:
        raise InputError("true_matrix and true_parameters are two names of one thing: give one")
    return true_parameters if true_matrix is None else true_matrix


def checked_task(task: Task) -> Task:
    if not isinstance(task, Task):
        raise InputError(f"task is {brief(task)}: give a gym_taskexp.Task")
    task.check_control_problem()
    return task


def true_model(
    task: Task, truth: Truth | None, noise_var: ArrayLike | None, sensor_var: ArrayLike | None
) -> Model:
    """Noise levels that are None are the task's."""
    dynamics = checked_task(task).dynamics
    return Model(
        read_parameters(task, truth),
        _noise_level("noise_var", noise_var, dynamics.known_noise, task.state_dim),
        _noise_level("sensor_var", sensor_var, dynamics.known_sensor_noise, task.output_dim),
    )


def _noise_level(name: str, given: ArrayLike | None, known: Array | None, size: int) -> Array:
    level = known if given is None else given
    if level is None:
        raise InputError(f"the task's {name} is None: give the env a {name} to simulate")
    return variances(name, level, size)


def read_parameters(task: Task, truth: Truth | None, defaults: Array | None = None) -> Array:
    """`truth` in the task's shape. Names left out take `defaults`, or their held values."""
    label = "true_matrix" if len(task.shape) == 2 else "true_parameters"
    if truth is None and defaults is None:
        raise InputError(f"the env has no {label} to simulate: give TaskEnv(task, {label})")
    return given_parameters(task.dynamics, label, {} if truth is None else truth, defaults)
