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
from agents.planning.limited_outlook import planned
from agents.planning.outlook import Outlook
from agents.planning.outlooks import episode_outlook
from agents.planning.plans import best_plans, project, window
from agents.running.episode import Policy
from agents.running.seeding import Stream, generator
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Task

_PLANS = 200
_PICKS = 10  # in an episode, which is one a step on the authors' hills


class AlcoiAgent(Agent):
    """Gaussian inputs for half the episodes, one Hessian, and then the best of 200 random plans.

    total_episodes: how many it will play in all. If that is not known, the schedule begins again
        after 2, 4, 8, … episodes.
    """

    def __init__(self, task: Task, *, total_episodes: int | None = None, **options: Any) -> None:
        super().__init__(task, **options)
        if total_episodes is not None:
            whole_number("total_episodes", total_episodes, 1)
        self._total = total_episodes

    def policy(self, rng: np.random.Generator) -> Policy:
        if self.episodes < self._turn():
            return gaussian_policy(self.task, rng)
        posterior = self.posterior.rough
        weights = -self._objective().gradient(posterior.covariates)
        return _best_of_random(episode_outlook(self.task, posterior.model, weights, 1, rng), rng)

    def _turn(self) -> int:
        """The episode at which the Gaussian half ends."""
        if self._total is not None:
            return math.ceil(self._total / 2)
        return max(1, 3 * 2 ** self.episodes.bit_length() // 4)

    def _objective(self) -> Objective:
        if self.episodes == self._turn():
            rng = generator(self.seed, Stream.HESSIAN, self.episodes)
            blocks = self.task.controller.design_blocks(self.task, self.posterior.model, rng)
            if np.isfinite(blocks).all() and blocks.any():
                self.memory["hessian"] = blocks
        if "hessian" not in self.memory:  # the estimate had no controller that works
            return LogDeterminant(self.posterior.rough.uncertainty)
        return WeightedTrace(self.memory["hessian"], self.posterior.rough.uncertainty)


def _best_of_random(outlook: Outlook, rng: np.random.Generator) -> Policy:
    """White plans for the rest of the episode, among which the one under way competes."""
    task = outlook.task
    plan, interval = np.tile(task.limits.rest, (task.horizon, 1)), math.ceil(task.horizon / _PICKS)
    low, high, rest = task.limits

    def act(outputs: Array, step: int, energy: float) -> Array:
        outlook.see(outputs, plan[:step])
        if step % interval == 0:
            steps, share = window(task, None, step, energy)
            shape = steps, task.input_dim, affordable(_PLANS, plan.size)
            plans = rest[:, None] + rng.standard_normal(shape)
            if step:
                plans[:, :, 0] = plan[step:]
            project(plans, low, high, rest, share, True)
            plan[step:] = plans[:, :, best_plans(outlook.values(plans), 1, rng)[0]]
        return plan[step]

    return planned(act, plan, outlook)
