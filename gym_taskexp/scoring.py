"""Scores against the true model. Nothing here is ever handed to an agent."""

from __future__ import annotations

import functools
import math
from functools import cached_property

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, whole_number
from gym_taskexp.control.blocks import checked_blocks
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.evaluation.callables import AnyController
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs, rollout_outcomes
from gym_taskexp.control.evaluation.scenarios import Scenarios, draw_scenarios, scenarios_at_once
from gym_taskexp.control.evaluation.structure_check import ROLLOUTS
from gym_taskexp.control.structure import extreme_setting
from gym_taskexp.information import uncertainty_at
from gym_taskexp.problem import ControlProblem
from gym_taskexp.score import Score
from gym_taskexp.task import Model, Task
from gym_taskexp.uncertainty import Uncertainty

__all__ = ["DIVERGED", "Score", "Scorer", "shared_scorer"]

# A cost this many times the optimum counts as diverged, whether or not it has overflowed yet.
DIVERGED = 1e9
_BLOCK = 1024  # rollouts that are drawn together
_BATCHED_ROLLOUTS = 16 * _BLOCK
_ONE_BY_ONE_ROLLOUTS = 2 * _BLOCK
_MOST_ROLLOUTS = 10_000_000
_MOST_CACHED_BYTES = 50e6
_REFERENCE_EFFORT = 4.0
# The keys of the scorer's random streams.
_SYNTHESIS, _HESSIAN, _SCENARIOS = range(3)


class Scorer:
    """The true optimum and Hessian of one system. Its randomness is fixed, and its own."""

    def __init__(self, task: Task, model: Model) -> None:
        self.task = task
        self.model = model
        self._blocks: dict[int, tuple[Scenarios, Array]] = {}

    @cached_property
    def optimal_controller(self) -> Controller:
        """The best controller of the task's class for the true model."""
        family = self.task.controller
        best = family.synthesise(self.task, self.model, _stream(_SYNTHESIS), _REFERENCE_EFFORT)
        if best.failure:
            setting = extreme_setting(self.task)
            fix = f"{setting}, so give a moderate value" if setting else "check true_matrix"
            raise InputError(
                f"the true system's optimal controller diverges ({best.failure}): {fix}"
            )
        return best

    @cached_property
    def hessian(self) -> Array:
        """The diagonal blocks of the true 𝓗: one for each row of `A`, or else one for all of θ."""
        blocks = self.task.controller.hessian_blocks(
            self.optimal_controller, self.model, _stream(_HESSIAN), 2 * _REFERENCE_EFFORT
        )
        return checked_blocks(self.task, 1, blocks)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty_at(self.task, self.model)

    def predicted_excess(self, covariates: Array) -> float:
        """The excess cost to expect from some data, at the true Hessian.

        Args:
            covariates: The information in those data.
        """
        return self.uncertainty.predicted_excess(self.hessian, covariates)

    def score(self, controller: AnyController, rollouts: int | None = None) -> Score:
        """Exactly if that can be done for the optimum too, and else on paired rollouts."""
        if not callable(controller):
            raise InputError(f"the controller is {brief(controller)}: give a callable (y, h) -> u")
        has_failed = isinstance(controller, Controller) and bool(controller.failure)
        if isinstance(controller, Controller):
            _check_same_problem(controller.task, self.task)
        if has_failed and not self.task.has_constraints:
            return Score(math.inf, 0.0, math.inf)
        if rollouts is None:
            checked_rollouts = ROLLOUTS
            rollouts = min(_affordable(controller), self.optimal_controller.affordable_rollouts)
        else:
            rollouts = whole_number("rollouts", rollouts, 2, _MOST_ROLLOUTS)
            checked_rollouts = max(rollouts, ROLLOUTS)

        optimum = self._exact_optimum
        cost = None
        if optimum is not None and not has_failed:
            cost = exact_cost(self.task, self.model, controller, checked_rollouts)
        if optimum is None or cost is None:
            score, optimum = self._paired_score(controller, rollouts)
        else:
            score = Score(cost - optimum, 0.0, cost)
            if self.task.has_constraints:  # which only episodes can judge
                sampled, _ = self._paired_score(controller, rollouts)
                score = sampled._replace(**score._asdict(), cost_error=0.0)
        if score.excess < DIVERGED * (1 + abs(optimum)) and not has_failed:
            return score
        return score._replace(excess=math.inf, standard_error=0.0, cost=math.inf, cost_error=0.0)

    @cached_property
    def _exact_optimum(self) -> float | None:
        return exact_cost(self.task, self.model, self.optimal_controller, ROLLOUTS)

    def _paired_score(self, controller: AnyController, rollouts: int) -> tuple[Score, float]:
        """The score, and the optimal controller's mean cost on the same scenarios."""
        task = self.task
        outcomes = []
        optimal_blocks = []
        block_size = scenarios_at_once(task, _BLOCK)
        for index, first in enumerate(range(0, rollouts, block_size)):
            scenarios, optimal_costs = self._block(index, min(block_size, rollouts - first))
            outcomes.append(rollout_outcomes(task, self.model.parameters, controller, scenarios))
            optimal_blocks.append(optimal_costs)
        costs = np.concatenate([block.costs for block in outcomes])
        is_broken = np.hstack([block.is_broken for block in outcomes])
        optimal_costs = np.concatenate(optimal_blocks)
        with np.errstate(all="ignore"):
            excesses = costs - optimal_costs
            score = Score(
                float(excesses.mean()),
                _standard_error(excesses),
                float(costs.mean()),
                cost_error=_standard_error(costs),
                broken_share=float(is_broken.any(axis=0).mean()),
                broken_by_limit=task.constraint_rows.shares_by_name(is_broken),
                episodes=rollouts,
            )
            return score, float(optimal_costs.mean())

    def _block(self, index: int, count: int) -> tuple[Scenarios, Array]:
        """The first `count` scenarios of a block, with the optimal controller's cost on each.

        The first few blocks are cached.
        """
        scenarios, costs = self._blocks.get(index, (None, np.zeros(0)))
        if scenarios is None:
            scenarios = draw_scenarios(self.task, self.model, _stream(_SCENARIOS, index), _BLOCK)
        some = Scenarios(*(part[..., :count] for part in scenarios))
        if len(costs) < count:
            costs = rollout_costs(self.task, self.model.parameters, self.optimal_controller, some)
            if (index + 1) * scenarios.noise.nbytes < _MOST_CACHED_BYTES:
                self._blocks[index] = scenarios, costs
        return some, costs[:count]


def shared_scorer(task: Task, model: Model) -> Scorer:
    """One scorer for all envs of a system in this process, since its optimum may take seconds."""
    parts = [np.asarray(part, dtype=float).tobytes() for part in model]  # arrays have no hash
    return _cached_scorer(task, *parts)


@functools.lru_cache(maxsize=8)
def _cached_scorer(task: Task, parameters: bytes, noise_var: bytes, sensor_var: bytes) -> Scorer:
    model = Model(
        parameters=np.frombuffer(parameters).reshape(task.shape).copy(),
        noise_var=np.frombuffer(noise_var).copy(),
        sensor_var=np.frombuffer(sensor_var) + np.zeros(task.output_dim),
    )
    return Scorer(task, model)


def _affordable(controller: AnyController) -> int:
    if isinstance(controller, Controller):
        return controller.affordable_rollouts
    return _BATCHED_ROLLOUTS if hasattr(controller, "batch") else _ONE_BY_ONE_ROLLOUTS


def _standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1)) / math.sqrt(len(samples))


def _stream(*key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(0x5C07E, spawn_key=key))


def _check_same_problem(made_for: ControlProblem, scored_on: Task) -> None:
    given = (made_for.output_dim, made_for.input_dim, made_for.horizon)
    wanted = (scored_on.output_dim, scored_on.input_dim, scored_on.horizon)
    if given != wanted:
        readings = "states" if scored_on.dynamics.reads_state else "outputs"
        raise InputError(
            f"the controller has ({readings}, inputs, horizon) = {given}: "
            f"give one made for this env's {wanted}"
        )
