"""Open-loop plans (steps × du × n): how far they reach, drawing them, and choosing among them."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.task import Task
from gym_taskexp.trajopt.input_projection import project_inputs


def usable_energy(task: Task, step: int, energy: float) -> float:
    """The energy left, or the most that the bounds let the remaining steps spend."""
    return task.limits.peak_power * (task.horizon - step) if energy == math.inf else energy


def window(task: Task, lookahead: int | None, step: int, energy: float) -> tuple[int, float]:
    """How many steps to plan, and their share of the energy left."""
    steps_left = task.horizon - step
    steps = steps_left if lookahead is None else min(steps_left, lookahead)
    return steps, usable_energy(task, step, energy) * steps / steps_left


def best_plans(values: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices of the highest values. Ties go by lot, so that they favour no candidate."""
    if count == 1:
        tied = np.flatnonzero(values == values.max())
        return tied if len(tied) == 1 else rng.choice(tied, 1)
    order = rng.permutation(len(values))
    return order[np.argsort(-values[order], kind="stable")[:count]]


def gaussian_plan(task: Task, rng: np.random.Generator, longest_hold: int = 1) -> Array:
    """Inputs (H × du) at normal levels, each held for 1 to `longest_hold` steps."""
    levels = rng.standard_normal((task.horizon, task.input_dim))
    if longest_hold > 1:
        holds = rng.integers(1, longest_hold + 1, levels.shape)
        for i in range(task.input_dim):
            levels[:, i] = np.repeat(levels[:, i], holds[:, i])[: task.horizon]
    low, high, rest = task.limits
    if task.power is None:
        # With bounds alone, the noise is centred between them and they lie two deviations out.
        return task.limits.clip((low + high) / 2 + (high - low) / 4 * levels)
    plan = (rest + levels)[:, :, None]
    project_inputs(plan, task.limits, task.budget, True)
    return plan[:, :, 0]
