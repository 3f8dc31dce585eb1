"""Exploration by white noise."""

from __future__ import annotations

import numpy as np

from agents.base import Agent
from agents.planning.plans import gaussian_plan
from agents.running.episode import PlannedPolicy, Policy
from gym_taskexp.checks import Array
from gym_taskexp.task import Task


class GaussianAgent(Agent):
    """Plays white Gaussian noise, scaled so that each episode spends exactly its budget.

    Args:
        task: What to explore.
        seed: As for `Agent`.
        estimator: As for `Agent`.
        synthesis: As for `Agent`.

    Example:
        >>> import gymnasium as gym
        >>> from agents import GaussianAgent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = GaussianAgent(env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=3)
        >>> agent.fit().shape
        (6, 10)
    """

    def policy(self, rng: np.random.Generator) -> Policy:
        """The episode's inputs, drawn in advance.

        Args:
            rng: The episode's generator.
        """
        return gaussian_policy(self.task, rng)


def gaussian_policy(task: Task, rng: np.random.Generator) -> Policy:
    return _FixedInputs(gaussian_plan(task, rng))


class _FixedInputs(PlannedPolicy):
    def __init__(self, plan: Array) -> None:
        self._plan = plan

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        return self.stretch(outputs, step, energy)[0]

    def stretch(self, outputs: Array, step: int, energy: float) -> Array:
        return self._plan[step:]
