"""Exploration by white noise."""

from __future__ import annotations

import numpy as np

from agents.base import Agent
from agents.planning.plans import project
from agents.running.episode import Policy
from gym_taskexp.checks import Array
from gym_taskexp.task import Task


class GaussianAgent(Agent):
    """Plays u ~ N(0, (power / du) I), scaled so that each episode spends exactly its budget."""

    def policy(self, rng: np.random.Generator) -> Policy:
        return gaussian_policy(self.task, rng)


def gaussian_policy(task: Task, rng: np.random.Generator) -> Policy:
    plan = gaussian_plan(task, rng)
    return lambda state, step, energy: plan[step]


def gaussian_plan(task: Task, rng: np.random.Generator, longest_hold: int = 1) -> Array:
    """Inputs (H × du) at normal levels, each held for 1 to `longest_hold` steps."""
    levels = rng.standard_normal((task.horizon, task.input_dim))
    if longest_hold > 1:
        holds = rng.integers(1, longest_hold + 1, levels.shape)
        held = [
            np.repeat(*column)[: task.horizon] for column in zip(levels.T, holds.T, strict=True)
        ]
        levels = np.column_stack(held)
    low, high, rest = task.limits
    if task.power is None:
        # With bounds alone, the noise is centred between them and they lie two deviations out.
        return task.limits.clip((low + high) / 2 + (high - low) / 4 * levels)
    plan = (rest + levels)[:, :, None]
    project(plan, low, high, rest, task.budget, True)
    return plan[:, :, 0]
