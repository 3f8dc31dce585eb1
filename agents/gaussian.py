"""Exploration by white noise."""

from __future__ import annotations

import numpy as np

from agents.base import Agent
from agents.planning.plans import gaussian_plan
from agents.running.episode import Policy
from gym_taskexp.task import Task


class GaussianAgent(Agent):
    """Plays u ~ N(0, (power / du) I), scaled so that each episode spends exactly its budget."""

    def policy(self, rng: np.random.Generator) -> Policy:
        return gaussian_policy(self.task, rng)


def gaussian_policy(task: Task, rng: np.random.Generator) -> Policy:
    plan = gaussian_plan(task, rng)
    return lambda state, step, energy: plan[step]
