"""The one place that decides which kind of model a task has.

A *regression* is x' = A φ(x, u) + w with every state measured exactly. Its information is Σ φ φᵀ
and its estimate is least squares, so it has faster methods. Every other model goes through the
filter. Each package that has such methods picks them once, by `Dynamics.is_regression`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_taskexp.checks import InputError, brief, float_array
from gym_taskexp.models.base import Dynamics, ModelOptions
from gym_taskexp.models.features import FeatureDynamics, RegressionDynamics
from gym_taskexp.models.greybox import GreyBox
from gym_taskexp.models.physical import PhysicalDynamics
from gym_taskexp.rig import Rig


def dynamics_of(
    rig: Rig, model: GreyBox | None, features: Any, names: Sequence[str], options: ModelOptions
) -> Dynamics:
    if rig.is_interpolated.any() and (model is None or model.rates is None):
        raise InputError(
            f"interpolate is {brief(rig.interpolate)}, and the model sees only the values at the "
            "start of a step: leave interpolate out, or give a GreyBox with rates"
        )
    if model is not None:
        return PhysicalDynamics(rig, model, options)
    sensor_var = options.sensor_var
    if sensor_var is None or np.any(float_array("sensor_var", sensor_var)):
        return FeatureDynamics(rig, features, names, options)
    return RegressionDynamics(rig, features, names, options)
