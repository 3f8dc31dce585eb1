"""A law whose parameters are a formula of the model, such as one that cancels the dynamics."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller, blocks_of
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import draw_mixture, draw_scenarios
from gym_taskexp.control.parametric.curvature import estimate_curvature
from gym_taskexp.control.parametric.global_search import Sample, polish
from gym_taskexp.control.parametric.law import LawClass, LawController
from gym_taskexp.control.robust_loss import knee_of, softened
from gym_taskexp.control.step_sizes import parameter_sizes
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_STEP = 2e-3
_CANDIDATE_SPREAD = 0.05
# Averaging moves along this many principal axes of the draws' gains, this many deviations each way.
_AXES, _REACH = 6, 3.0


@dataclass(frozen=True, eq=False)
class ClosedForm(LawClass):
    """u = law(y, rule(θ)), or law(y, rule(θ), h). The rule gets θ as an array, in its shape."""

    law: Callable[..., Any]
    rule: Callable[[Array], Array]

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self._by_rule(task, model.parameters)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """The best gains among blends of those that the rule gives for each model."""
        each = np.array([self._gains(task, model.parameters) for model in models])
        each = each[np.isfinite(each).all(axis=1)]
        if not len(each):
            return self.synthesise(task, models[0], rng, effort)
        law, centre = self.build(task, each[0]), np.median(each, axis=0)
        spread = np.median(np.abs(each - centre), axis=0)
        # A wild draw would take the axes for itself.
        scaled = ((each - centre) / np.where(spread > 0, spread, np.inf)).clip(-6, 6)
        _, lengths, axes = np.linalg.svd(scaled / np.sqrt(len(each)), full_matrices=False)
        axes = (2 * _REACH * lengths[:, None] * axes * spread)[lengths > 1e-6][:_AXES]
        knee = knee_of(law.compiled_costs(task, *draw_mixture(task, models, rng, 64)))

        def sample(rollouts: int) -> Sample:
            luck = draw_mixture(task, models, rng, max(len(models), round(rollouts * effort)))
            return lambda gains: softened(law.costs_at(gains, *luck), knee)

        def in_box(costs: Sample) -> Sample:
            return lambda points: costs(centre + (points - 0.5) @ axes)

        rivals = [each[0], centre]
        if len(axes):
            samples = (in_box(sample(rollouts)) for rollouts in (128, 128, 256))
            best = polish(samples, np.full(len(axes), 0.5), 0.1 * np.eye(len(axes)))
            rivals.append(centre + (best - 0.5) @ axes)
        return self.build(task, rivals[sample(1024)(np.array(rivals)).mean(axis=1).argmin()])

    def _gains(self, task: ControlProblem, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.rule(theta.reshape(task.shape)), dtype=float)

    def _by_rule(self, task: ControlProblem, theta: Array) -> LawController:
        gains = self._gains(task, theta)
        if np.isfinite(gains).all():
            return self.build(task, gains)
        return self.build(task, np.zeros_like(gains)).failed("its formula is not finite")

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        theta, dynamics = model.parameters.ravel(), task.dynamics
        draws = rng.normal(
            theta, _CANDIDATE_SPREAD * parameter_sizes(task, theta), (count, len(theta))
        )
        return np.array([self._gains(task, d) for d in draws.clip(dynamics.low, dynamics.high)])

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Differences of J(π*(θ'); θ). The rule need not be the best, so some may be negative."""
        task, theta = best.task, model.parameters.ravel()
        law = self._by_rule(task, theta)

        def sample(rollouts: float) -> Sample:
            luck = draw_scenarios(task, model, rng, max(8, round(rollouts)))
            return lambda thetas: law.costs_at(
                np.array([self._gains(task, own) for own in thetas]), theta, luck
            )

        hessian = self._exact_hessian(task, model)
        if hessian is None:
            hessian = estimate_curvature(task, theta, sample, effort)
        return blocks_of(task, rows, hessian)

    def _exact_hessian(self, task: ControlProblem, model: Model) -> Array | None:
        """By small steps, among the parameters that matter; None if costs must be sampled."""
        theta, dynamics = model.parameters.ravel(), task.dynamics
        steps = _STEP * parameter_sizes(task, theta)
        theta = np.clip(theta, dynamics.low + steps, dynamics.high - steps)

        def cost(shift: Array) -> float:
            controller = self._by_rule(task, theta + shift)
            exact = None if controller.failure else exact_cost(task, model, controller)
            return np.nan if exact is None else exact

        shifts, centre = np.diag(steps), cost(np.zeros_like(steps))
        if not np.isfinite(centre):
            return None

        def bend(shift: Array) -> float:
            return cost(shift) + cost(-shift) - 2 * centre if shift.any() else 0.0

        own = np.array([bend(shift) for shift in shifts])
        if not np.isfinite(own).all():
            return None
        own[np.abs(own) < 1e-12 * abs(centre)] = 0.0
        bends = np.diag(own)
        for i, j in itertools.combinations(np.flatnonzero(own), 2):
            bends[i, j] = bends[j, i] = (bend(shifts[i] + shifts[j]) - own[i] - own[j]) / 2
        steps[steps == 0] = 1.0
        return bends / np.outer(steps, steps) if np.isfinite(bends).all() else None
