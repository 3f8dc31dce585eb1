"""Checks on the arguments that the methods of every controller class share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, real_number
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem


def checked_model(task: ControlProblem, model: Model) -> Model:
    """`model` with θ in the task's shape, and with a variance for each state and each output.

    Values that are not finite pass: they are a wild estimate, for which synthesis fails.
    """
    task.check_control_problem()
    if not isinstance(model, Model):
        raise InputError(f"model is {brief(model)}: give a Model, such as agent.posterior.model")
    theta = float_array("the model's parameters", model.parameters)
    if theta.shape not in (task.shape, (task.dynamics.size,)):
        raise InputError(
            f"the model's parameters have shape {theta.shape}: give this task's {task.shape}"
        )
    return model._replace(
        parameters=theta.reshape(task.shape),
        noise_var=_variances("noise_var", model.noise_var, task.state_dim),
        sensor_var=_variances("sensor_var", model.sensor_var, task.output_dim),
    )


def checked_models(task: ControlProblem, models: Sequence[Model]) -> list[Model]:
    if isinstance(models, Model):
        raise InputError("models is one Model: give a list of them")
    if not len(models):
        raise InputError("models is empty: give the estimate, and then draws around it")
    return [checked_model(task, model) for model in models]


def checked_effort(effort: float) -> float:
    return real_number("effort", effort)


def _variances(name: str, value: ArrayLike, size: int) -> Array:
    variances = float_array(f"the model's {name}", value)
    if variances.shape not in ((), (1,), (size,)) or (variances < 0).any():
        raise InputError(
            f"the model's {name} is {brief(value)}: give 1 or {size} variances of 0 or more"
        )
    return variances + np.zeros(size)
