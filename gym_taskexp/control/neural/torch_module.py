"""Any `torch.nn.Module` as a controller class. Its weights w solve

    minimise  log J(w; θ) + decay · ‖w − w₀‖² / 2

by L-BFGS from the module's own weights w₀, where J is the mean cost on fixed scenarios. By the
implicit function theorem, the weights change with θ at a rate D, which gives the Hessian:

    D = −(J_ww + decay · J)⁻¹ J_wθ,   𝓗 = Dᵀ J_ww D
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.optimize import minimize

from gym_taskexp.checks import Array, InputError, brief, real_number, whole_number
from gym_taskexp.control.arguments import checked_effort, checked_model, checked_models
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.blocks import filled_blocks, gram_blocks
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.export import warn_if_law_differs
from gym_taskexp.control.neural import module_checks
from gym_taskexp.control.neural.autograd import ModuleCost
from gym_taskexp.control.neural.module_controller import (
    HoldsModule,
    ModuleController,
    for_inference,
    weight_count,
    weights_of,
    with_state,
)
from gym_taskexp.control.robust_loss import OVERFLOW, loss_threshold
from gym_taskexp.control.sensitivity import perturbation_for
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.stored_fields import Fields

MAX_PARAMETERS = 5_000
_MAX_ROLLOUTS = 1_000_000
_WEIGHT_STEP = 1e-5
_WARM_ITERATIONS = 20
_HOPELESS_COST = 1e100
# Below this share of the largest, a curvature is the differences' own error.
_LEAST_CURVATURE = 1e-6


class TorchModule(HoldsModule, ControllerClass):
    """The controllers that differ from a PyTorch module in its weights.

    The library trains a copy on the model, in double precision and in eval mode. The search is
    local, and its gradients follow the rollouts, so the module, model and cost must be smooth.

    Args:
        module: Maps readings (n × dy) to inputs (n × du), each row by itself. A second argument of
            `forward` gets the step, if it has no default or is named `h` or `step`. Exogenous
            signals come in a last argument `d`, as an n × 1 tensor each, or as further columns if
            the module needs those. It may have up to 5,000 weights, where the search starts.
        rollouts: Simulated episodes, which are the same for every step of L-BFGS.
        iterations: The most steps of L-BFGS.
        decay: Adds `decay · ‖w − w₀‖² / 2` to the logarithm of the cost. That makes the optimum
            unique where weights are redundant, as the Hessian needs.

    Example:
        >>> import torch
        >>> from gym_taskexp import Task, TorchModule
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: (x[0] - 1) ** 2,
        ...     states=1, inputs=1, horizon=10, power=1.0,
        ...     controller=TorchModule(torch.nn.Linear(1, 1)),
        ... )
        >>> controller = task.controller.build(task, [-2.0, 2.0])  # the weight and the bias
        >>> controller([0.25], 0)
        array([1.5])
    """

    def __init__(
        self,
        module: torch.nn.Module,
        *,
        rollouts: int = 256,
        iterations: int = 300,
        decay: float = 1e-4,
    ) -> None:
        count = weight_count(module) if isinstance(module, torch.nn.Module) else 0
        if not 0 < count <= MAX_PARAMETERS:
            raise InputError(
                f"module is {brief(module, 40)}, with {count} weights: "
                f"give a torch.nn.Module with 1 to {MAX_PARAMETERS:,}"
            )
        self.module = for_inference(module)
        self.initial = weights_of(self.module)
        self.rollouts = whole_number("rollouts", rollouts, 2, _MAX_ROLLOUTS)
        self.iterations = whole_number("iterations", iterations, 1)
        self.decay = real_number("decay", decay, allow_zero=True)

    def check(self, task: ControlProblem) -> None:
        controller = self.build(task, self.initial)
        module_checks.check_shapes(controller)
        module_checks.check_is_plain_function(controller)
        module_checks.check_memory(controller, self.rollouts)

    def build(self, task: ControlProblem, parameters: Array) -> ModuleController:
        """Make the controller that has certain weights.

        Args:
            task: The problem.
            parameters: All trainable weights in one vector, in the module's own order.
        """
        controller = ModuleController(task, parameters, self.module)
        if getattr(task, "controller", None) is not self:  # or else the task has checked it
            module_checks.check_shapes(controller)
        return controller

    def restore(self, task: ControlProblem, saved: Fields) -> ModuleController:
        module = with_state(self.module, saved.table("state_dict"))
        warn_if_law_differs(saved, repr(module))
        return ModuleController(task, weights_of(module), module)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self._train(task, [model], self.initial, self.iterations)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        # From the estimate's weights, over the draws on which those do not diverge.
        models = checked_models(task, models)
        for_estimate = self.synthesise(task, models[0], rng, effort)
        worst_costs = np.empty(len(models))
        for k, model in enumerate(models):
            scenarios = draw_scenarios(task, model, rng, 8)
            worst_costs[k] = rollout_costs(task, model.parameters, for_estimate, scenarios).max()
        stable = [models[k] for k in np.flatnonzero(worst_costs < _HOPELESS_COST)]
        if for_estimate.failure or not stable:
            return for_estimate
        threshold = loss_threshold(worst_costs)
        for_all = self._train(task, stable, for_estimate.parameters, self.iterations, threshold)
        return for_estimate if for_all.failure else for_all

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        start = self.build(near.task, near.parameters).parameters
        iterations = min(self.iterations, max(1, round(_WARM_ITERATIONS * checked_effort(effort))))
        return [self._train(near.task, [model], start, iterations) for model in models]

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        task = best.task
        weights = best.parameters
        model = checked_model(task, model)
        cost = ModuleCost(self.build(task, weights), [model], self.rollouts)
        value, gradient = cost.value_and_gradient(weights)
        if best.failure or not abs(value) < OVERFLOW:
            return filled_blocks(task, rows, np.nan)

        curvature = _curvature_in_weights(cost, weights, gradient)
        mixed = perturbation_for(best, model).smooth_jacobian(
            lambda theta: cost.value_and_gradient(weights, theta)[1], gradient
        )
        if not (np.isfinite(curvature).all() and np.isfinite(mixed).all()):
            return filled_blocks(task, rows, np.nan)

        values, vectors = eigh(curvature, overwrite_a=True)
        is_curved = values > _LEAST_CURVATURE * values.max()
        values = np.where(is_curved, values, 0.0)[:, None]
        # D in the eigenvectors, up to its sign. Flat directions drop out of the product.
        rates = vectors.T @ mixed
        rates /= np.where(is_curved[:, None], values + self.decay * abs(value), 1.0)
        return gram_blocks(task, rows, rates, values * rates)

    def _train(
        self,
        task: ControlProblem,
        models: Sequence[Model],
        start: Array,
        iterations: int,
        threshold: float = np.inf,
    ) -> Controller:
        models = checked_models(task, models)
        cost = ModuleCost(self.build(task, start), models, self.rollouts, threshold)

        def objective(weights: Array) -> tuple[float, Array]:
            value, gradient = cost.value_and_gradient(weights)
            drift = weights - self.initial
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e30, drift  # sends the line search back
            # In logarithms, an unstable first guess does not dwarf the rest of the search.
            size = abs(value) + 1e-300
            loss = np.sign(value) * np.log(size) + self.decay * drift @ drift / 2
            return float(loss), gradient / size + self.decay * drift

        options = {"maxiter": iterations, "maxcor": 50, "ftol": 1e-14, "gtol": 1e-8}
        weights = minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
        if np.isfinite(weights).all() and np.isfinite(cost.value_and_gradient(weights)[0]):
            return self.build(task, weights)
        return self.build(task, self.initial).failed("rollouts diverge from the first weights")


def _curvature_in_weights(cost: ModuleCost, weights: Array, gradient: Array) -> Array:
    """J_ww by forward differences. Each row is a whole backward pass, so they go one by one."""
    curvature = np.empty((len(weights), len(weights)))
    for k in range(len(weights)):
        moved = weights.copy()
        moved[k] += _WEIGHT_STEP
        curvature[k] = (cost.value_and_gradient(moved)[1] - gradient) / _WEIGHT_STEP
    curvature += curvature.T  # in place, as it may have 25 million entries
    curvature /= 2
    return curvature
