"""Projected gradient ascent on one plan, for any value and its slope."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.planning.plans import project
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, kernel

_BACKTRACKS = 6
# Strides are in radii of the energy ball. The longest all but jumps to the gradient's direction.
_STRIDES = (1e-4, 16.0)


def interpreted_climb(
    value_of: Callable[[Any, Array], float],
    slope_of: Callable[[Any, Array, Array], None],
    setting: Any,
    plan: Array,
    spare: tuple[Array, Array],
    allowed: tuple[Array, Array, Array, float],
    fill: bool,
    iterations: int,
    stride: float,
) -> tuple[float, float]:
    """Improve `plan` (steps × du × 1) in place. Returns its value, and the stride to try next.

    `slope_of` is only asked about the plan that `value_of` saw last. `allowed` holds the inputs'
    limits and the energy, all of which the plan begins by spending if `fill`.
    """
    low, high, rest, energy = allowed
    slope, trial = spare
    project(plan, low, high, rest, energy, fill)
    _move(plan, plan, 0.0, 1.0, trial)  # so that even a climb that goes nowhere loads all it needs
    value = value_of(setting, plan)
    for _ in range(iterations if value > -np.inf else 0):
        slope_of(setting, plan, slope)
        length = _free_length(slope, plan, low, high)
        if not (0 < length < np.inf and energy > 0):
            break
        reached = -np.inf
        for _ in range(_BACKTRACKS):
            _move(plan, slope, stride * math.sqrt(energy), length, trial)
            project(trial, low, high, rest, energy, np.bool_(False))
            reached = value_of(setting, trial)
            if reached >= value:
                break
            stride = max(stride / 4, _STRIDES[0])
        if not reached >= value:
            break
        value, stride = reached, min(2 * stride, _STRIDES[1])
        _move(trial, trial, 0.0, 1.0, plan)
    return value, stride


# Inlined, since Numba cannot cache a kernel that is handed functions.
climb = kernel(interpreted_climb, inline="always")


@inner_kernel
def _move(plan: Array, slope: Array, distance: float, length: float, out: Array) -> None:
    for t in range(len(plan)):
        for i in range(plan.shape[1]):
            out[t, i, 0] = plan[t, i, 0] + distance * slope[t, i, 0] / length


@inner_kernel
def _free_length(slope: Array, plan: Array, low: Array, high: Array) -> float:
    """The slope's length, without the entries that point out of the bounds.

    Those still take their step, or the scaling to the budget would pull them off their bounds.
    """
    total = 0.0
    for t in range(len(plan)):
        for i in range(len(low)):
            push, value = slope[t, i, 0], plan[t, i, 0]
            if not ((push > 0 and value >= high[i]) or (push < 0 and value <= low[i])):
                total += push**2
    return math.sqrt(total)
