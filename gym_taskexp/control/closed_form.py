"""A law whose parameters are a formula of the model, such as one that cancels the dynamics."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller, blocks_of
from gym_taskexp.control.curvature import estimate_curvature
from gym_taskexp.control.descent import Sample
from gym_taskexp.control.differences import parameter_sizes
from gym_taskexp.control.exact import exact_cost
from gym_taskexp.control.law import LawClass, LawController
from gym_taskexp.control.rollouts import draw_scenarios
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_STEP = 2e-3
_CANDIDATE_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class ClosedForm(LawClass):
    """u = law(y, rule(θ)), or law(y, rule(θ), h). The rule gets θ as an array, in its shape."""

    law: Callable[..., Any]
    rule: Callable[[Array], Array]

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self._by_rule(task, model.parameters)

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

        def sample(rollouts: int) -> Sample:
            luck = draw_scenarios(task, model, rng, max(8, round(rollouts * effort)))
            return lambda thetas: law.costs_at(
                np.array([self._gains(task, own) for own in thetas]), theta, luck
            )

        hessian = self._exact_hessian(task, model)
        if hessian is None:
            hessian = estimate_curvature(task, theta, sample)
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
