"""The paper's planner: random shooting around the previous plan."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.planning.base import Planner
from agents.planning.limited_outlook import planned
from agents.planning.outlooks import episode_outlook
from agents.planning.plans import best_plans, project, window
from agents.running.episode import Policy
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

MAX_CANDIDATES = 100_000


@dataclass(frozen=True)
class ShootingPlanner(Planner):
    """At each step, plays the first input of the best of `candidates` random plans.

    Plans look `lookahead` steps ahead (None: to the end), are centred on the previous best, and
    are scaled to those steps' share of the energy left.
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
        outlook = episode_outlook(task, model, weights, 1, rng)
        plan = np.tile(task.limits.rest, (task.horizon, 1))
        # Drawing normals would cost more than the rollouts, so each step reads its candidates from
        # a random place in one pool. They are still independent of each other.
        longest = window(task, self.lookahead, 0, task.budget)[0]
        count = affordable(self.candidates, longest * task.input_dim)
        pool = rng.standard_normal(2 * longest * task.input_dim * count + 1024)

        def act(state: Array, step: int, energy: float) -> Array:
            outlook.see(state, plan[:step])
            steps, share = window(task, self.lookahead, step, energy)
            size = steps * task.input_dim * count
            first = rng.integers(len(pool) - size)
            plans = pool[first : first + size].reshape(steps, task.input_dim, -1)
            plans = plans * math.sqrt(share / (steps * task.input_dim))
            plans += plan[step : step + steps, :, None]
            project(plans, *task.limits, share, outlook.spends_all)
            best = best_plans(outlook.values(plans), 1, rng)[0]
            plan[step : step + steps] = plans[:, :, best]
            return plan[step]

        return planned(act, plan, outlook)
