"""Scores against the true model. Nothing here is ever handed to an agent."""

from __future__ import annotations

import functools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, whole_number
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.closed_loop import Scenarios
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import (
    AnyController,
    draw_scenarios,
    rollout_costs,
    scenarios_at_once,
)
from gym_taskexp.information import Uncertainty, uncertainty_at
from gym_taskexp.problem import ControlProblem
from gym_taskexp.task import Model, Task

# A cost this many times the optimum counts as diverged, whether or not it has overflowed yet.
DIVERGED = 1e9
_BLOCK = 1024
_REFERENCE_EFFORT = 4.0


class Score(NamedTuple):
    """A controller's excess cost, its standard error (0 if exact), and its own cost."""

    excess: float
    standard_error: float
    cost: float


class Scorer:
    """The true optimum and Hessian of one system. Its randomness is fixed, and its own."""

    def __init__(self, task: Task, model: Model) -> None:
        self.task, self.model = task, model
        self._paired: dict[int, tuple[Scenarios, Array]] = {}

    @cached_property
    def optimal_controller(self) -> Controller:
        best = self.task.controller.synthesise(self.task, self.model, _stream(0), _REFERENCE_EFFORT)
        if best.failure:
            raise InputError(
                f"the true system's optimal controller diverges ({best.failure}): check true_matrix"
            )
        return best

    @cached_property
    def hessian(self) -> Array:
        """The diagonal blocks of the true 𝓗: see `Dynamics.blocks`."""
        return self.task.controller.hessian_blocks(
            self.optimal_controller, self.model, _stream(1), 2 * _REFERENCE_EFFORT
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty_at(self.task, self.model)

    def predicted_excess(self, covariates: Array) -> float:
        """The excess cost to expect from data with these covariates, at the true Hessian."""
        return self.uncertainty.predicted_excess(self.hessian, covariates)

    def score(self, controller: AnyController, rollouts: int | None = None) -> Score:
        if not callable(controller):
            raise InputError(f"the controller is {brief(controller)}: give a callable (y, h) -> u")
        if isinstance(controller, Controller):
            _check_same_problem(controller.task, self.task)
            if controller.failure:
                return Score(math.inf, 0.0, math.inf)
        if rollouts is None:
            rollouts = 16 * _BLOCK if hasattr(controller, "batch") else 2 * _BLOCK
        rollouts = whole_number("rollouts", rollouts, 2, 10_000_000)
        best = self._exact_optimum
        cost = None if best is None else exact_cost(self.task, self.model, controller)
        if best is not None and cost is not None:
            score = Score(cost - best, 0.0, cost)
        else:
            score, best = self._paired_score(controller, rollouts)
        if not score.excess < DIVERGED * (1 + abs(best)):
            return Score(math.inf, 0.0, math.inf)
        return score

    @cached_property
    def _exact_optimum(self) -> float | None:
        return exact_cost(self.task, self.model, self.optimal_controller)

    def _paired_score(self, controller: AnyController, rollouts: int) -> tuple[Score, float]:
        own, optimal = [], []
        block = scenarios_at_once(self.task, _BLOCK)
        for first in range(0, rollouts, block):
            scenarios, best = self._block(first // block)
            costs = rollout_costs(self.task, self.model.parameters, controller, scenarios)
            own.append(costs[: rollouts - first])
            optimal.append(best[: rollouts - first])
        costs, best = np.concatenate(own), np.concatenate(optimal)
        with np.errstate(all="ignore"):
            gap = costs - best
            error = float(gap.std(ddof=1)) / math.sqrt(rollouts)
            return Score(float(gap.mean()), error, float(costs.mean())), float(best.mean())

    def _block(self, index: int) -> tuple[Scenarios, Array]:
        """Scenarios with the optimal controller's cost on each; kept while they are small."""
        if index in self._paired:
            return self._paired[index]
        scenarios = draw_scenarios(self.task, self.model, _stream(2, index), _BLOCK)
        costs = rollout_costs(self.task, self.model.parameters, self.optimal_controller, scenarios)
        if (index + 1) * scenarios.noise.nbytes < 50e6:
            self._paired[index] = scenarios, costs
        return scenarios, costs


def shared_scorer(task: Task, model: Model) -> Scorer:
    """One scorer for all envs of a system in this process, since its optimum may take seconds."""
    return _scorer(task, *(np.asarray(part, dtype=float).tobytes() for part in model))


@functools.lru_cache(maxsize=8)
def _scorer(task: Task, *parts: bytes) -> Scorer:
    parameters, noise_var, sensor_var = (np.frombuffer(part).copy() for part in parts)
    sensor_var = sensor_var + np.zeros(task.output_dim)
    return Scorer(task, Model(parameters.reshape(task.shape), noise_var, sensor_var))


def _stream(*key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(0x5C07E, spawn_key=key))


def _check_same_problem(own: ControlProblem, scored: Task) -> None:
    sizes = [(task.output_dim, task.input_dim, task.horizon) for task in (own, scored)]
    if sizes[0] != sizes[1]:
        seen = "states" if scored.dynamics.reads_state else "outputs"
        raise InputError(
            f"the controller has ({seen}, inputs, horizon) = {sizes[0]}: "
            f"give one made for this env's {sizes[1]}"
        )
