"""Open-loop plans (steps × du × candidates): drawing them, and keeping them within limits."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel, routine
from gym_taskexp.task import Task


def usable_energy(task: Task, step: int, energy: float) -> float:
    """The energy left, or the most that the bounds let the remaining steps spend."""
    return task.limits.peak_power * (task.horizon - step) if energy == math.inf else energy


def window(task: Task, lookahead: int | None, step: int, energy: float) -> tuple[int, float]:
    """How many steps to plan, and their share of the energy left."""
    left = task.horizon - step
    steps = left if lookahead is None else min(left, lookahead)
    return steps, usable_energy(task, step, energy) * steps / left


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


@routine
def _is_unbounded(low: Array, high: Array) -> bool:
    bounded = 0
    for i in range(len(low)):
        bounded += math.isfinite(low[i]) or math.isfinite(high[i])
    return bounded == 0


@partial(routine, allocates=True)
def _scale_columns(columns: Array, energy: float, fill: bool) -> None:
    """`project` without bounds, in an order that vectorises across candidates."""
    rows, count = columns.shape
    scales = np.zeros(count)
    for i in range(rows):
        for c in range(count):
            scales[c] += columns[i, c] ** 2
    for c in range(count):
        wanted = math.sqrt(energy / scales[c]) if scales[c] > 0 else 1.0
        scales[c] = wanted if fill else min(wanted, 1.0)
    for i in range(rows):
        for c in range(count):
            columns[i, c] *= scales[c]


@kernel
def project(plans: Array, low: Array, high: Array, rest: Array, energy: float, fill: bool) -> None:
    """Scale and clip each plan in place, to at most `energy` or, with `fill`, to all of it."""
    steps, du, count = plans.shape
    if count > 1 and _is_unbounded(low, high):
        _scale_columns(plans.reshape(steps * du, count), energy, fill)
        return
    for c in range(count):
        # Newton's method on the squared scale: the energy is concave and piecewise linear in it.
        scale = 0.0
        for _ in range(32):
            free = clipped = 0.0
            for t in range(steps):
                for i in range(du):
                    offset = plans[t, i, c] - rest[i]
                    room = (high[i] if offset > 0 else low[i]) - rest[i]
                    if scale * abs(offset) < abs(room):
                        free += offset * offset
                    else:
                        clipped += room * room
            wanted = math.sqrt(max(energy - clipped, 0.0) / free) if free > 0 else max(scale, 1.0)
            wanted = wanted if fill else min(wanted, 1.0)
            if wanted <= scale * (1 + 1e-12):
                break
            scale = wanted
        for t in range(steps):
            for i in range(du):
                value = rest[i] + scale * (plans[t, i, c] - rest[i])
                plans[t, i, c] = min(max(value, low[i]), high[i])
