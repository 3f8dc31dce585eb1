"""Our reimplementation of ALCOI's schedule, with this library's estimator and guesses.

Lee, Ziemann, Pappas and Matni, Active Learning for Control-Oriented Identification of Nonlinear
Systems (2024). It follows a description of the method, not the authors' code.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from agents.base import Agent
from agents.design.objectives import LogDeterminant, Objective, WeightedTrace
from agents.gaussian import gaussian_policy
from agents.planning.objectives.choice import episode_objective
from agents.planning.plans import best_plans, window
from agents.planning.policy import RecedingHorizonPolicy
from agents.running.episode import Policy
from agents.running.seeding import Stream, generator
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Task
from gym_taskexp.trajopt.input_projection import project_inputs

_PLANS = 200
_PICKS = 10  # in an episode, which is one a step on the authors' hills


class AlcoiAgent(Agent):
    """Gaussian inputs for half the episodes, one Hessian, and then the best of 200 random plans.

    Args:
        task: The task to explore for.
        total_episodes: How many episodes it will play in all. If that is not known, the schedule
            begins again after 2, 4, 8, … episodes.
        **options: `seed`, `estimator` and `synthesis`, as for `Agent`.

    Example:
        >>> import gymnasium as gym
        >>> from agents import make_agent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = make_agent("alcoi", env.unwrapped.task, seed=0, total_episodes=4)
        >>> agent.explore(env, 4)
        >>> agent.episodes
        4
    """

    def __init__(self, task: Task, *, total_episodes: int | None = None, **options: Any) -> None:
        super().__init__(task, **options)
        if total_episodes is not None:
            whole_number("total_episodes", total_episodes, 1)
        self._total = total_episodes

    def policy(self, rng: np.random.Generator) -> Policy:
        """Make the policy of the next episode.

        Args:
            rng: The source of the random inputs or plans.

        Returns:
            A function `policy(outputs, step, energy_left)` that gives the input.
        """
        if self.episodes < self._first_planned_episode():
            return gaussian_policy(self.task, rng)
        posterior = self.posterior.rough
        weights = -self._objective().gradient(posterior.covariates)
        return _BestOfRandomPolicy(
            episode_objective(self.task, posterior.model, weights, 1, rng), rng
        )

    def _first_planned_episode(self) -> int:
        """The episode at which the Gaussian half ends."""
        if self._total is not None:
            return math.ceil(self._total / 2)
        # The schedule runs from half of this power of two up to it.
        schedule_end = 2 ** self.episodes.bit_length()
        return max(1, 3 * schedule_end // 4)

    def _objective(self) -> Objective:
        if self.episodes == self._first_planned_episode():
            rng = generator(self.seed, Stream.HESSIAN, self.episodes)
            blocks = self.task.controller.design_blocks(self.task, self.posterior.model, rng)
            if np.isfinite(blocks).all() and blocks.any():
                self.memory["hessian"] = blocks
        if "hessian" not in self.memory:  # the estimate had no controller that works
            return LogDeterminant(self.posterior.rough.uncertainty)
        return WeightedTrace(self.memory["hessian"], self.posterior.rough.uncertainty)


class _BestOfRandomPolicy(RecedingHorizonPolicy):
    """Picks among white plans for the rest of the episode, where the one under way competes."""

    def revise(self, outputs: Array, step: int, energy: float) -> None:
        task = self.task
        self.objective.see(outputs, self.plan[:step])
        if step % math.ceil(task.horizon / _PICKS):
            return
        steps, share = window(task, None, step, energy)
        shape = steps, task.input_dim, affordable(_PLANS, self.plan.size)
        plans = task.limits.rest[:, None] + self.rng.standard_normal(shape)
        if step:
            plans[:, :, 0] = self.plan[step:]
        project_inputs(plans, task.limits, share, True)
        (best,) = best_plans(self.objective.values(plans), 1, self.rng)
        self.plan[step:] = plans[:, :, best]
