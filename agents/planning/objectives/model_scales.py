"""How large a model's signals and parameters are, gauged on short simulated runs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.scales import Scales
from gym_taskexp.models.simulation import excited_runs
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory, part

_STEPS = 24  # few enough for an unstable system to stay near its start


class ModelScales(NamedTuple):
    """The sizes of the signals and of each parameter, and the least variance of each sensor."""

    signals: Scales
    parameters: Array
    sensor_floor: Array


def model_scales(task: Task, model: Model) -> ModelScales:
    dynamics = task.dynamics
    with np.errstate(all="ignore"):
        runs = excited_runs(dynamics, model, np.random.default_rng(0))
    runs = [part(run, 0, _STEPS + dynamics.delays.longest) for run in runs]
    if not runs:  # all diverged at once
        readings = np.zeros((2, task.output_dim))
        runs = [Trajectory(readings, task.limits.rest[None], exogenous=task.course.by_name(0, 2))]
    likelihood = Likelihood(dynamics, runs, model.parameters)
    units = likelihood.parameter_units(model.parameters.ravel())
    return ModelScales(likelihood.scales, np.where(units > 0, units, 1.0), likelihood.sensor_floor)
