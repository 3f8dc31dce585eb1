"""A law whose parameters are a formula of the model, such as one that cancels the dynamics."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller, filled_blocks
from gym_taskexp.control.exact import exact_cost
from gym_taskexp.control.law import LawClass
from gym_taskexp.control.rollouts import draw_scenarios, rollout_costs
from gym_taskexp.information import positive_part, row_blocks
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_STEP = 2e-3
_CANDIDATE_SPREAD = 0.05


@dataclass(frozen=True, eq=False)
class ClosedForm(LawClass):
    """u = law(x, rule(A))."""

    law: Callable[..., Any]
    rule: Callable[[Array], Array]

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        return self._by_rule(task, model.matrix)

    def _by_rule(self, task: ControlProblem, matrix: Array) -> Controller:
        with np.errstate(all="ignore"):
            parameters = self.rule(matrix)
        if np.isfinite(parameters).all():
            return self.build(task, parameters)
        return self.build(task, np.zeros_like(parameters)).failed("its formula is not finite")

    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        spread = _CANDIDATE_SPREAD * np.maximum(np.abs(model.matrix), 1.0)
        return np.array([self.rule(rng.normal(model.matrix, spread)) for _ in range(count)])

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Central differences of J(π*(A'); A), among the entries that change it at all."""
        task, steps = best.task, _STEP * np.maximum(np.abs(model.matrix).ravel(), 1.0)
        scenarios = draw_scenarios(task, model, rng, 1024)

        def cost(shift: Array) -> float:
            controller = self._by_rule(task, model.matrix + shift.reshape(task.shape))
            if controller.failure:
                return np.nan
            exact = exact_cost(task, model, controller)
            if exact is not None:
                return exact
            return float(rollout_costs(task, model.matrix, controller, scenarios).mean())

        shifts, centre = np.diag(steps), cost(np.zeros_like(steps))

        def bend(shift: Array) -> float:
            return cost(shift) + cost(-shift) - 2 * centre

        own = np.array([bend(shift) for shift in shifts])
        if not np.isfinite(own).all():
            return filled_blocks(task, rows, np.nan)
        own[np.abs(own) < 1e-12 * abs(centre)] = 0.0
        bends = np.diag(own)
        for i, j in itertools.combinations(np.flatnonzero(own), 2):
            bends[i, j] = bends[j, i] = (bend(shifts[i] + shifts[j]) - own[i] - own[j]) / 2
        # The rule need not be the best of its class, so the curvature may be negative.
        return row_blocks(positive_part(bends / np.outer(steps, steps)), task.state_dim // rows)
