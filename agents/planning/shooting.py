"""The paper's planner: random shooting around the previous plan."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.planning.base import MAX_CANDIDATES, Planner
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.choice import episode_objective
from agents.planning.plans import best_plans, window
from agents.planning.policy import RecedingHorizonPolicy
from agents.running.episode import Policy
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task
from gym_taskexp.trajopt.input_projection import project_inputs

_SPARE_NORMALS = 1024


@dataclass(frozen=True)
class ShootingPlanner(Planner):
    """At each step, plays the first input of the best of many random plans.

    The plans are centred on the previous best, and scaled to their steps' share of the energy left.
    It needs no gradients, so it suits features that jump.

    Args:
        candidates: How many random plans are tried at each step.
        lookahead: How many steps a plan looks ahead. None plans to the end of the episode.

    Example:
        >>> import gymnasium as gym
        >>> from agents import ShootingPlanner, make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> planner = ShootingPlanner(candidates=50, lookahead=10)
        >>> agent = make_agent("d_optimal", env.unwrapped.task, seed=0, planner=planner)
        >>> agent.explore(env, 2)
        >>> agent.episodes
        2
    """

    candidates: int = 500
    lookahead: int | None = 20

    def __post_init__(self) -> None:
        whole_number("candidates", self.candidates, 1, MAX_CANDIDATES)
        if self.lookahead is not None:
            whole_number("lookahead", self.lookahead, 1)

    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        """Make the policy of one episode.

        Args:
            task: The task, whose limits the inputs must keep.
            model: The parameters and noise variances to plan on.
            weights: The reward's matrix, as for `Planner.policy`, or None for the least cost.
            rng: The source of the random plans.

        Returns:
            A function `policy(outputs, step, energy_left)` that gives the input.
        """
        return _ShootingPolicy(self, episode_objective(task, model, weights, 1, rng), rng)


class _ShootingPolicy(RecedingHorizonPolicy):
    def __init__(
        self, planner: ShootingPlanner, objective: PlanObjective, rng: np.random.Generator
    ) -> None:
        super().__init__(objective, rng)
        self._lookahead = planner.lookahead
        most_steps, _ = window(self.task, planner.lookahead, 0, self.task.budget)
        plan_size = most_steps * self.task.input_dim
        self._count = affordable(planner.candidates, plan_size)
        # Drawing normals would cost more than the rollouts, so each step reads its candidates from
        # a random place in one pool. They are still independent of each other.
        self._pool = rng.standard_normal(2 * plan_size * self._count + _SPARE_NORMALS)

    def revise(self, outputs: Array, step: int, energy: float) -> None:
        self.objective.see(outputs, self.plan[:step])
        steps, share = window(self.task, self._lookahead, step, energy)
        plans = self._normals(steps) * math.sqrt(share / (steps * self.task.input_dim))
        plans += self.plan[step : step + steps, :, None]
        project_inputs(plans, self.task.limits, share, self.objective.spends_all)
        (best,) = best_plans(self.objective.values(plans), 1, self.rng)
        self.plan[step : step + steps] = plans[:, :, best]

    def _normals(self, steps: int) -> Array:
        size = steps * self.task.input_dim * self._count
        first = self.rng.integers(len(self._pool) - size)
        return self._pool[first : first + size].reshape(steps, self.task.input_dim, self._count)
