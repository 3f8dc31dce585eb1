"""Derivatives of a controller's cost in the model's parameters θ, by perturbing those."""

from __future__ import annotations

from gym_taskexp.control.base import Controller
from gym_taskexp.control.sensitivity.base import Perturbation
from gym_taskexp.control.sensitivity.principal_axes import AxisPerturbation
from gym_taskexp.control.sensitivity.whitened_features import FeaturePerturbation
from gym_taskexp.models.base import Model


def perturbation_for(controller: Controller, model: Model) -> Perturbation:
    """The way to perturb `model` that suits its kind."""
    if controller.task.dynamics.is_regression:
        return FeaturePerturbation(controller, model)
    return AxisPerturbation(controller, model)
