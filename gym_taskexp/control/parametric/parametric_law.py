"""Any parametric law, with its gains found by a global search on sampled rollouts."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, whole_number
from gym_taskexp.control.arguments import checked_effort, checked_model, checked_models
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.scenarios import draw_mixture
from gym_taskexp.control.parametric.global_search import (
    ROUNDS,
    CostSampler,
    polished,
    successive_halving,
    warm_started_optima,
)
from gym_taskexp.control.parametric.hessian import Optimum, hessian_at_optimum
from gym_taskexp.control.parametric.law_class import LawClass
from gym_taskexp.control.parametric.law_controller import LawController
from gym_taskexp.control.parametric.response_surface import SampledCost
from gym_taskexp.control.robust_loss import loss_threshold, robust_loss
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

MAX_PARAMETERS = 32
MAX_MEMORY = 1_000
_POLISH_ROLLOUTS = (512, 1024, 2048)


class ParametricLaw(LawClass):
    """The controllers that a formula gives, for any gains within a box.

    The formula may jump, keep a memory, and use the estimated model. Its gains are found by a
    global search on simulated episodes.

    Args:
        law: `law(y, gains[, memory][, p][, h][, d])`, which returns the inputs for the readings
            `y`. Past the horizon, `h` stays at the last step. `d` has the exogenous signals.
        low: The least value of each gain. There may be up to 32.
        high: The greatest value of each gain, or one value for all.
        memory: How many numbers the law keeps from step to step. They start at zero, and the law
            then returns `(u, new_memory)`.
        uses_model: Whether the law gets `p`, the estimated parameters: by name for a `GreyBox`,
            and otherwise as `A` row after row.

    Example:
        >>> from gym_taskexp import ParametricLaw, Task
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: (x[0] - 1) ** 2,
        ...     states=1, inputs=1, horizon=10, power=1.0,
        ...     controller=ParametricLaw(lambda y, k: k[0] * (1 - y[0]), low=[0], high=[5]),
        ... )
        >>> controller = task.controller.build(task, [2.0])
        >>> controller([0.25], 0)
        array([1.5])
    """

    def __init__(
        self,
        law: Callable[..., Any],
        low: ArrayLike,
        high: ArrayLike,
        *,
        memory: int = 0,
        uses_model: bool = False,
    ) -> None:
        if uses_model not in (True, False):
            raise InputError(f"uses_model is {brief(uses_model)}: give True or False")
        self.law = law
        self.uses_model = bool(uses_model)
        self.memory = whole_number("memory", memory, 0, MAX_MEMORY)
        self.low = np.atleast_1d(float_array("low", low))
        self.high = float_array("high", high, self.low.shape)
        self.width = self.high - self.low
        if self.low.ndim != 1 or not (np.isfinite(self.width) & (self.width > 0)).all():
            raise InputError(
                f"low is {brief(low)} and high {brief(high)}: "
                "give one finite range a parameter, with low below high"
            )
        if not 0 < len(self.low) <= MAX_PARAMETERS:
            raise InputError(
                f"the law has {len(self.low)} parameters: "
                f"use 1 to {MAX_PARAMETERS}, or TorchModule for more"
            )

    def check(self, task: ControlProblem) -> None:
        self.probe(task, (self.low + self.high) / 2)
        self.compiled(task, self.low, self.high)

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        """Make the controller that has certain gains.

        Args:
            task: The problem.
            parameters: The gains, followed by `p` if the law uses the model.
        """
        values = float_array("the parameters", parameters)
        estimate_size = self._estimate_size(task)
        if values.shape != (len(self.low) + estimate_size,):
            then = f", and then the model's {estimate_size} parameters" if estimate_size else ""
            raise InputError(
                f"the parameters are {brief(parameters)}: give {len(self.low)} gains{then}"
            )
        self.compiled(task, self.low, self.high)  # compared over the box, if this task is new to it
        return super().build(task, values)

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        gains = rng.uniform(self.low, self.high, (whole_number("count", count), len(self.low)))
        return self.with_model(gains, checked_model(task, model))

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self.synthesise_for_all(task, [model], rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        objective = _Objective(self, task, models, rng, effort)
        sampler = objective.robust_sampler()
        winner = successive_halving(sampler, len(self.low), effort, rng)[0]
        best = polished(winner, sampler, _POLISH_ROLLOUTS)
        controller = objective.controller_at(best)
        if not np.isfinite(objective.sample(16)(best[None])).any():
            controller.failed("every rollout diverges, wherever the search looked")
        return controller

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        # One round on all the models together finds the basins that each may start from.
        shared = _Objective(self, near.task, models, rng, effort).robust_sampler()
        searches = successive_halving(shared, len(self.low), effort, rng, ROUNDS[:1])
        objectives = [_Objective(self, near.task, [model], rng, effort) for model in models]
        samplers = [objective.sample for objective in objectives]
        basins = [search.mean for search in searches]
        points = warm_started_optima(samplers, self._point_of(near), basins, rng)
        pairs = zip(objectives, points, strict=True)
        return [objective.controller_at(point) for objective, point in pairs]

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        objective = _Objective(self, best.task, [model], rng, effort)
        law = self.build(best.task, best.parameters)
        optimum = Optimum(law, self._point_of(best), objective.parameters_at, search_axes=None)
        return hessian_at_optimum(optimum, objective.estimate, rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        # A design needs only the right basin, so this skips the last round and the polish.
        objective = _Objective(self, task, [model], rng, effort)
        winner = successive_halving(objective.sample, len(self.low), effort, rng, ROUNDS[:-1])[0]
        law = objective.controller_at(winner.mean)
        optimum = Optimum(law, winner.mean, objective.parameters_at, winner.axes())
        return hessian_at_optimum(optimum, objective.estimate, rng, effort, rows)

    def _point_of(self, controller: Controller) -> Array:
        """Where the gains of `controller` lie in the unit box."""
        gains = self.build(controller.task, controller.parameters).gains
        return (gains - self.low) / self.width


class _Objective:
    """A law's cost on some models, with its gains as a point of the unit box."""

    def __init__(
        self,
        family: ParametricLaw,
        task: ControlProblem,
        models: Sequence[Model],
        rng: np.random.Generator,
        effort: float,
    ) -> None:
        self._family = family
        self._task = task
        self._models = checked_models(task, models)
        self._rng = rng
        self._effort = checked_effort(effort)
        self.estimate = self._models[0]
        self._law = self.controller_at(np.zeros(len(family.low)))

    def parameters_at(self, points: Array) -> Array:
        gains = self._family.low + self._family.width * points
        return self._family.with_model(gains, self.estimate)

    def controller_at(self, point: Array) -> LawController:
        controller = self._family.build(self._task, self.parameters_at(point))
        controller.model = self.estimate
        return controller

    def sample(self, rollouts: int, threshold: float = np.inf) -> SampledCost:
        """The cost on fresh scenarios, whose number the effort scales."""
        return self._on_scenarios(max(4, round(rollouts * self._effort)), threshold)

    def robust_sampler(self) -> CostSampler:
        """`sample`, under the robust loss if there are several models."""
        if len(self._models) == 1:
            return self.sample
        cost = self._on_scenarios(8, np.inf)
        costs = cost(self._rng.random((256, len(self._family.low))))
        medians = np.sort(costs)[:, costs.shape[1] // 2]
        return functools.partial(self.sample, threshold=loss_threshold(costs[medians.argmin()]))

    def _on_scenarios(self, count: int, threshold: float) -> SampledCost:
        theta, scenarios = draw_mixture(self._task, self._models, self._rng, count)

        def cost(points: Array) -> Array:
            candidates = self.parameters_at(points.clip(0, 1))
            return robust_loss(self._law.costs_at(candidates, theta, scenarios), threshold)

        return cost
