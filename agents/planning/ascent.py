"""The default planner: gradient ascent over the rest of the episode, from sampled starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.planning.base import MAX_CANDIDATES, Planner
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.choice import episode_objective
from agents.planning.plans import best_plans, window
from agents.planning.policy import RecedingHorizonPolicy
from agents.planning.successive_halving import QUICK, successive_halving
from agents.running.episode import Policy
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task
from gym_taskexp.trajopt.input_projection import project_inputs

_MAX_ITERATIONS = 10_000

# A multistart samples plans, ascends from the best few, and keeps the winner.
_OPENING_CANDIDATES = 32
_STARTS = 2
_START_ITERATIONS = 6
_OPENING_EFFORT = 8  # an opening samples this many times the candidates of a later step
_CANDIDATES_PER_START = 8
_SMALLEST_VARIATION = 0.05  # as a share of a plan's size

# Where feedback hardly matters, the value is quadratic, and soon shows which start is better.
_QUADRATIC_CANDIDATES = 8
_QUADRATIC_START_ITERATIONS = 4
_QUADRATIC_REPLANS = 5  # in the time that a plan looks ahead


@dataclass(frozen=True)
class AscentPlanner(Planner):
    """Improves the previous plan by projected gradient ascent, each time that it replans.

    Left at None, `noise_samples` and `candidates` are switched on only if the model is sharper than
    its noise. A plan through the filter is left as it is while the readings agree with it.

    Args:
        iterations: Steps of gradient ascent at each replan.
        lookahead: How many steps a plan looks ahead. None plans to the end of the episode.
        noise_samples: Points over which a step is averaged, to plan for its value under noise.
        candidates: Random variations of the plan that are tried at each replan, for rewards that
            are flat between peaks.
        interval: Steps between replans. By default it is 1. For information on affine features it
            is a fifth of the lookahead, with twice the iterations. It is always 1 for a task with
            a filter, constraints or a `max_change`.

    Example:
        >>> import gymnasium as gym
        >>> from agents import AscentPlanner, make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> planner = AscentPlanner(iterations=2, lookahead=10)
        >>> agent = make_agent("d_optimal", env.unwrapped.task, seed=0, planner=planner)
        >>> agent.explore(env, 2)
        >>> agent.episodes
        2
    """

    iterations: int = 1
    lookahead: int | None = None
    noise_samples: int | None = None
    candidates: int | None = None
    interval: int | None = None

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1, _MAX_ITERATIONS)
        least_values = {"lookahead": 1, "noise_samples": 1, "candidates": 0, "interval": 1}
        for name, least in least_values.items():
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least, MAX_CANDIDATES)

    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        """Make the policy of one episode.

        Args:
            task: The task, whose limits the inputs must keep.
            model: The parameters and noise variances to plan on.
            weights: The reward's matrix, as for `Planner.policy`, or None for the least cost.
            rng: The source of the random starts.

        Returns:
            A function `policy(outputs, step, energy_left)` that gives the input.
        """
        objective = episode_objective(task, model, weights, self.noise_samples, rng)
        return _AscentPolicy(self, objective, rng)


class _AscentPolicy(RecedingHorizonPolicy):
    """Its helpers work in place on `plan`: a view (steps × du × 1) of the steps being planned."""

    def __init__(
        self, planner: AscentPlanner, objective: PlanObjective, rng: np.random.Generator
    ) -> None:
        super().__init__(objective, rng)
        self._lookahead = planner.lookahead
        self._iterations = planner.iterations
        self._candidates = objective.candidates
        if planner.candidates is not None:
            self._candidates = planner.candidates
        self._interval = 1 if objective.needs_every_reading else planner.interval or 1
        self._opening_candidates = _OPENING_CANDIDATES + _OPENING_EFFORT * self._candidates
        self._start_iterations = _START_ITERATIONS
        if not (planner.interval or self._candidates) and objective.needs_little_feedback():
            most_steps, _ = window(self.task, planner.lookahead, 0, 0.0)
            self._interval = math.ceil(most_steps / _QUADRATIC_REPLANS)
            self._iterations *= 2  # fewer replans leave more to each
            self._opening_candidates = _QUADRATIC_CANDIDATES
            self._start_iterations = _QUADRATIC_START_ITERATIONS

        self._step_size = 1.0
        self._next_replan = 0
        self._is_prepared = False
        self._prepared_for: Array | None = None

    def outdate_plan(self) -> None:
        self._next_replan = 0
        self._prepared_for = None

    def revise(self, outputs: Array, step: int, energy: float) -> None:
        if step < self._next_replan:
            return
        if step:
            self._replan(outputs, step, energy, is_opening=False)
        elif not self._is_prepared:
            self._replan(outputs, 0, energy, is_opening=True)
        elif self._prepared_for is None or not np.array_equal(outputs, self._prepared_for):
            self._replan(outputs, 0, energy, is_opening=False)
        self._next_replan = step + self._interval

    def stretch(self, outputs: Array, step: int, energy: float) -> Array:
        self(outputs, step, energy)
        return self.plan[step : self._next_replan]

    def plan_ahead(self, outputs: Array, energy: float) -> None:
        self._replan(outputs, 0, energy, is_opening=True)
        self._is_prepared = True
        self._prepared_for = outputs

    def _replan(self, outputs: Array, step: int, energy: float, is_opening: bool) -> None:
        """Choose a plan to start from, in the way that suits the objective, and ascend from it."""
        objective = self.objective
        objective.see(outputs, self.plan[:step])
        steps, share = window(self.task, self._lookahead, step, energy)
        plan = self.plan[step : step + steps, :, None]
        if objective.is_rough and self._candidates:
            if is_opening:
                self._random_search(plan, share, is_fresh=True)
                self._random_search(plan, share, is_fresh=False)
            self._random_search(plan, share, is_fresh=False)
        elif is_opening and objective.opens_with_search:
            plan[:] = successive_halving(objective, steps, share, QUICK, self.rng)
        elif is_opening:
            starts = _STARTS + self._candidates // _CANDIDATES_PER_START
            self._multistart(plan, share, self._opening_candidates, starts, is_fresh=True)
        elif objective.is_plan_current():
            return
        elif self._candidates:
            self._multistart(plan, share, self._candidates, _STARTS, is_fresh=False)
        _, self._step_size = objective.ascend(plan, share, self._iterations, self._step_size)

    def _random_search(self, plan: Array, energy: float, is_fresh: bool) -> None:
        """Replace `plan` by the best of its variations, some of which dwarf it."""
        count = affordable(self._candidates + 1, plan.size, least=2)
        plans = plan + 2 * self._variations(len(plan), count, energy, is_fresh)
        if not is_fresh:
            plans[:, :, :1] = plan
        project_inputs(plans, self.task.limits, energy, True)
        plan[:] = plans[:, :, best_plans(self.objective.values(plans), 1, self.rng)]

    def _multistart(
        self, plan: Array, energy: float, count: int, starts: int, is_fresh: bool
    ) -> None:
        """Replace `plan` by the best ascent from it and from the best of `count` variations."""
        objective = self.objective
        count = affordable(count, plan.size, least=starts)
        plans = plan + self._variations(len(plan), count, energy, is_fresh)
        project_inputs(plans, self.task.limits, energy, True)
        chosen = best_plans(objective.values(plans), starts, self.rng)
        finalists = [plans[:, :, [index]].copy() for index in chosen]
        # A fresh plan is at rest, which is only worth a try for a cost.
        if not is_fresh or not objective.spends_all:
            finalists.insert(0, plan.copy())
        values = [objective.ascend(start, energy, self._start_iterations)[0] for start in finalists]
        plan[:] = finalists[int(np.argmax(values))]

    def _variations(self, steps: int, count: int, energy: float, is_fresh: bool) -> Array:
        """Random changes to a plan: half are white, and half drift slowly, as integrators need.

        Those to a fresh plan have all the energy, and the others are of many sizes.
        """
        changes = self.rng.standard_normal((steps, self.task.input_dim, count))
        changes[:, :, ::2] = np.cumsum(changes[::-1, :, ::2], axis=0)[::-1]
        sizes = 1.0 if is_fresh else _SMALLEST_VARIATION ** self.rng.random(count)
        return changes * (sizes * math.sqrt(energy) / np.linalg.norm(changes, axis=(0, 1)))
