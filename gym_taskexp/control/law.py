"""Controllers given by a formula `law(x, θ)`, with compiled rollouts."""

from __future__ import annotations

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.rollouts import Scenarios
from gym_taskexp.models.base import Model
from gym_taskexp.native import PointFunction, call, freeze, kernel, multiply, raise_pending
from gym_taskexp.problem import ControlProblem

# Rollouts run in blocks that fit the processor's first cache.
_BLOCK = 64


class LawController(Controller):
    """u = law(x, parameters), or law(x, parameters, h)."""

    def __init__(self, task: ControlProblem, parameters: Array, law: PointFunction) -> None:
        super().__init__(task, parameters)
        self.law = law

    def unclipped(self, states: Array, h: int) -> Array:
        return self.law(states.T, h, self.parameters).T

    def compiled_costs(self, matrix: Array, scenarios: Scenarios) -> Array:
        return self.costs_at(self.parameters[None], matrix, scenarios)[0]

    def costs_at(self, candidates: Array, matrix: Array, scenarios: Scenarios) -> Array:
        """Rollout costs (candidates × scenarios) of this law at other parameters."""
        task = self.task
        costs = _rollout_costs(
            self.law.address,
            task.batch_features.address,
            task.batch_cost.address,
            np.ascontiguousarray(candidates),
            matrix.T.copy(),
            task.limits.low,
            task.limits.high,
            *scenarios,
        )
        raise_pending()
        return costs

    def describe(self) -> dict[str, Any]:
        try:
            source = inspect.getsource(self.law.function)
        except (OSError, TypeError):
            source = repr(self.law.function)
        return {"law": source, "parameters": self.parameters.tolist()}


class LawClass(ControllerClass):
    """The controllers of one law."""

    law: Callable[..., Any]

    def frozen(self) -> ControllerClass:
        twin = copy.copy(self)
        vars(twin)["law"] = freeze(self.law)
        return twin

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        gains = np.asarray(parameters, dtype=float)
        law = task.compiled("law", self.law, task.input_dim, (gains, gains))
        return LawController(task, gains, law)

    @abstractmethod
    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        """Random parameters (count × p), for the softmin to weigh."""


@kernel
def _rollout_costs(
    law: int,
    features: int,
    cost: int,
    candidates: Array,
    transposed: Array,
    low: Array,
    high: Array,
    starts: Array,
    noise: Array,
) -> Array:
    horizon, dx, total = noise.shape
    du = len(low)
    costs = np.zeros((len(candidates), total))
    for first in range(0, total, _BLOCK):
        count = min(_BLOCK, total - first)
        points, phi = np.empty((dx + du, count)), np.empty((len(transposed), count))
        states, inputs, stage = points[:dx], points[dx:], np.empty((1, count))
        for c in range(len(candidates)):
            theta, running = candidates[c], costs[c, first : first + count]
            for i in range(dx):
                for k in range(count):
                    states[i, k] = starts[i, first + k]
            for step in range(horizon):
                call(law, states, theta, step, inputs)
                for i in range(du):
                    for k in range(count):
                        inputs[i, k] = np.minimum(np.maximum(inputs[i, k], low[i]), high[i])
                call(cost, points, theta, step, stage)
                call(features, points, theta, step, phi)
                multiply(transposed, phi, states)
                for k in range(count):
                    running[k] += stage[0, k]
                for i in range(dx):
                    luck = noise[step, i, first : first + count]
                    for k in range(count):
                        states[i, k] += luck[k]
            for k in range(count):
                if not abs(running[k]) < 1e150:  # NaN too; the margin lets callers square costs
                    running[k] = np.inf
    return costs
