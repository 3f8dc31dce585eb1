"""Where a task starts and how large its inputs are, which is all that is known of its units."""

from __future__ import annotations

import functools

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.control.structure.probes import with_one
from gym_taskexp.control.structure.stages import cost_stages, costs_at
from gym_taskexp.problem import ControlProblem

_START_SAMPLE = 8192
# Probes go 10²⁰ times further than a task's own sizes, and a cost then squares them. Beyond this
# factor from 1, that may leave the range of floating point.
_EXTREME = 1e100


@functools.lru_cache(maxsize=32)
def resting_point(task: ControlProblem) -> Array:
    """[x, u] at the mean start and the input that costs no energy."""
    return np.concatenate([_starts(task).mean(axis=1), task.limits.rest])


def start_moment(task: ControlProblem, centre: Array) -> Array:
    """E[s sᵀ] for s = [x₀ − x̄, 1]. It is from a fixed sample if the start varies."""
    deviations = _starts(task) - centre[: task.state_dim, None]
    augmented = with_one(deviations, task.state_dim)
    return augmented @ augmented.T / augmented.shape[1]


def typical_inputs(task: ControlProblem) -> Array:
    """The size of each input, as far as the budget and the bounds tell."""
    with np.errstate(over="ignore"):
        sizes = np.minimum(np.sqrt(task.power or np.inf), task.limits.high - task.limits.low)
    return np.where(np.isfinite(sizes), sizes, 1.0)


def extreme_setting(task: ControlProblem) -> str | None:
    """A setting that is too large or too small to compute with, as in "power is 1e+300"."""
    inputs = typical_inputs(task)
    start = resting_point(task)
    if task.power and _is_extreme(inputs[inputs == np.sqrt(task.power)]):
        return f"power is {task.power:g}"
    if _is_extreme(inputs) or _is_huge(task.limits.rest):
        return f"bounds is {brief(task.bounds)}"
    if _is_huge(start):
        return f"start is {brief(start[: task.state_dim])}"
    if task.dynamics.start_std is not None and _is_huge(task.dynamics.start_std):
        return f"start_std is {brief(task.dynamics.start_std)}"
    if task.known_noise is not None and _is_huge(np.sqrt(task.known_noise)):
        return f"noise_var is {brief(task.known_noise)}"
    sensor_var = task.dynamics.known_sensor_noise
    if sensor_var is not None and _is_extreme(np.sqrt(sensor_var)):
        return f"sensor_var is {brief(sensor_var)}"
    with np.errstate(all="ignore"):
        moved = start + np.append(np.ones(task.state_dim), inputs)
        first_stage = cost_stages(task, task.course, 0, 1)
        cost = np.abs(costs_at(task, np.column_stack([start, moved]), first_stage)).max()
    return f"the cost near the start is {cost:.3g}" if _is_extreme(np.sqrt(cost)) else None


def _is_huge(sizes: Array) -> bool:
    return bool((np.abs(sizes) > _EXTREME).any())


def _is_extreme(sizes: Array) -> bool:
    return _is_huge(sizes) or bool(((sizes > 0) & (sizes < 1 / _EXTREME)).any())


@functools.lru_cache(maxsize=8)
def _starts(task: ControlProblem) -> Array:
    count = _START_SAMPLE if callable(task.start) else 1
    return task.draw_starts(np.random.default_rng(0), count)
