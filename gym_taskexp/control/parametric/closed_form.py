"""A law whose gains are a formula of the model, such as one that cancels the dynamics."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile import freeze
from gym_taskexp.control.arguments import checked_model
from gym_taskexp.control.base import Controller
from gym_taskexp.control.blocks import positive_blocks
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import draw_mixture, draw_scenarios
from gym_taskexp.control.evaluation.structure_check import ROLLOUTS
from gym_taskexp.control.parametric.curvature import estimate_curvature
from gym_taskexp.control.parametric.law_class import LawClass
from gym_taskexp.control.parametric.law_controller import LawController
from gym_taskexp.control.parametric.local_search import polish
from gym_taskexp.control.parametric.response_surface import SampledCost
from gym_taskexp.control.robust_loss import loss_threshold, robust_loss
from gym_taskexp.control.step_sizes import parameter_sizes
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

# As shares of a parameter's size.
_EXACT_STEP = 2e-3
_CANDIDATE_SPREAD = 0.05
# Averaging moves along some principal axes of the draws' gains, by some deviations each way.
_MOST_AXES = 6
_REACH = 3.0
_OUTLIER = 6  # in median deviations
_POLISH_ROLLOUTS = (128, 128, 256)


@dataclass(frozen=True, eq=False)
class ClosedForm(LawClass):
    """u = law(y, rule(θ)[, h][, d]). The rule gets θ as an array, in its shape."""

    law: Callable[..., Any]
    rule: Callable[[Array], Array]

    def frozen(self) -> Self:
        twin = super().frozen()
        vars(twin).update(rule=freeze(self.rule))
        return twin

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        gains = float_array("the parameters", parameters)
        shape = self._gains(task, task.belief.mean).shape
        if gains.shape != shape:
            raise InputError(f"the parameters are {brief(parameters)}: give {shape[0]} gains")
        return super().build(task, gains)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        model = checked_model(task, model)
        controller = self._by_rule(task, model.parameters)
        controller.model = model
        return controller

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """The best gains among blends of those that the rule gives for each model."""
        gains_by_model = np.array([self._gains(task, model.parameters) for model in models])
        gains_by_model = gains_by_model[np.isfinite(gains_by_model).all(axis=1)]
        if not len(gains_by_model):
            return self.synthesise(task, models[0], rng, effort)
        law = self.build(task, gains_by_model[0])
        centre, axes = _principal_axes(gains_by_model)
        theta, scenarios = draw_mixture(task, models, rng, 64)
        threshold = loss_threshold(rollout_costs(task, theta, law, scenarios))

        def sample(rollouts: int) -> SampledCost:
            count = max(len(models), round(rollouts * effort))
            theta, scenarios = draw_mixture(task, models, rng, count)
            return lambda gains: robust_loss(law.costs_at(gains, theta, scenarios), threshold)

        def gains_at(points: Array) -> Array:
            return centre + (points - 0.5) @ axes

        def sample_in_box(rollouts: int) -> SampledCost:
            cost = sample(rollouts)
            return lambda points: cost(gains_at(points))

        finalists = [law.gains, centre]
        if len(axes):
            costs = map(sample_in_box, _POLISH_ROLLOUTS)
            middle = np.full(len(axes), 0.5)
            finalists.append(gains_at(polish(costs, middle, 0.1 * np.eye(len(axes)))))
        mean_costs = sample(1024)(np.array(finalists)).mean(axis=1)
        controller = self.build(task, finalists[mean_costs.argmin()])
        controller.model = models[0]
        return controller

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        theta = model.parameters.ravel()
        spread = _CANDIDATE_SPREAD * parameter_sizes(task, theta)
        draws = rng.normal(theta, spread, (count, len(theta)))
        return self._gains_of_each(task, draws.clip(task.dynamics.low, task.dynamics.high))

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """By differences of J(π*(θ′); θ) in θ′, which are exact where the cost is."""
        task = best.task
        model = checked_model(task, model)
        theta = model.parameters.ravel()
        law = self._by_rule(task, theta)

        def sample(rollouts: float) -> SampledCost:
            scenarios = draw_scenarios(task, model, rng, max(8, round(rollouts)))
            return lambda thetas: law.costs_at(self._gains_of_each(task, thetas), theta, scenarios)

        steps = _EXACT_STEP * parameter_sizes(task, theta)
        centre = np.clip(theta, task.dynamics.low + steps, task.dynamics.high - steps)
        hessian = None
        # The differences check the task's structure only lightly, so their centre does it in full.
        if not law.failure and exact_cost(task, model, law, ROLLOUTS) is not None:
            cost_of_estimate = functools.partial(self._exact_cost, task, model)
            hessian = _exact_hessian(cost_of_estimate, centre, steps)
        if hessian is None:
            hessian = estimate_curvature(task, theta, sample, effort)
        return positive_blocks(task, rows, hessian)

    def _exact_cost(self, task: ControlProblem, model: Model, estimate: Array) -> float:
        """J(π*(estimate); model), or NaN if it would have to be sampled."""
        controller = self._by_rule(task, estimate)
        cost = None if controller.failure else exact_cost(task, model, controller)
        return np.nan if cost is None else cost

    def _gains(self, task: ControlProblem, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.rule(theta.reshape(task.shape)), dtype=float)

    def _gains_of_each(self, task: ControlProblem, thetas: Array) -> Array:
        return np.array([self._gains(task, theta) for theta in thetas])

    def _by_rule(self, task: ControlProblem, theta: Array) -> LawController:
        gains = self._gains(task, theta)
        if np.isfinite(gains).all():
            return super().build(task, gains)
        return super().build(task, np.zeros_like(gains)).failed("its formula is not finite")


def _principal_axes(gains: Array) -> tuple[Array, Array]:
    """The median of some gains, one set a row, and axes in rows that span most of them."""
    centre = np.median(gains, axis=0)
    spread = np.median(np.abs(gains - centre), axis=0)
    # Without the clip, a wild draw would take the axes for itself.
    scaled = ((gains - centre) / np.where(spread > 0, spread, np.inf)).clip(-_OUTLIER, _OUTLIER)
    _, deviations, directions = np.linalg.svd(scaled / np.sqrt(len(gains)), full_matrices=False)
    axes = 2 * _REACH * deviations[:, None] * directions * spread
    return centre, axes[deviations > 1e-6][:_MOST_AXES]


def _exact_hessian(cost: Callable[[Array], float], centre: Array, steps: Array) -> Array | None:
    """By second differences, among the variables that matter. None if `cost` is not finite."""
    at_centre = cost(centre)
    if not np.isfinite(at_centre):
        return None

    def second_difference(shift: Array) -> float:
        if not shift.any():
            return 0.0
        return cost(centre + shift) + cost(centre - shift) - 2 * at_centre

    shifts = np.diag(steps)
    diagonal = np.array([second_difference(shift) for shift in shifts])
    if not np.isfinite(diagonal).all():
        return None
    diagonal[np.abs(diagonal) < 1e-12 * abs(at_centre)] = 0.0  # mere rounding
    differences = np.diag(diagonal)
    for i, j in itertools.combinations(np.flatnonzero(diagonal), 2):
        along_both = second_difference(shifts[i] + shifts[j])
        differences[i, j] = differences[j, i] = (along_both - diagonal[i] - diagonal[j]) / 2
    if not np.isfinite(differences).all():
        return None
    steps = np.where(steps == 0, 1.0, steps)
    return differences / np.outer(steps, steps)
