"""Projected gradient ascent: maximise V(u) over the plans u in some set.

    u ← project(u + step_size · radius · ∇V / ‖∇V‖)

A step that does not lower V is accepted, and the next is longer. Any other is shortened and tried
again. Plans are steps × du × 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, inner_kernel, routine

_GROWTH = 2.0
_SHRINKAGE = 4.0


class StepRule(NamedTuple):
    """How often a step is tried, and the least and most step size, in radii of the set."""

    tries: int
    least: float
    most: float


# For a set of bounds and energy alone. The longest step all but jumps to the gradient's direction.
BUDGET_STEP_RULE = StepRule(tries=6, least=1e-4, most=16.0)


def maximise(
    projected_value: Callable[[Any, Array], float],
    gradient_at: Callable[[Any, Array, Array], float],
    context: Any,
    plan: Array,
    value: float,
    radius: float,
    iterations: int,
    step_size: float,
    rule: StepRule,
) -> tuple[float, float]:
    """Improve a feasible `plan` in place, from its `value`. Returns its value and the step size.

    `projected_value(context, trial)` projects `trial` in place, and returns its value.
    `gradient_at(context, plan, out)` fills `out` with the gradient and returns its length, or 0 to
    stop. It is only asked about the plan that was valued last.
    """
    gradient = np.empty_like(plan)
    trial = np.empty_like(plan)
    _copy(plan, trial)  # so that an ascent that takes no step still loads its kernel
    if not value > -np.inf:
        return value, step_size
    for _ in range(iterations):
        length = gradient_at(context, plan, gradient)
        if not (0 < length < np.inf and radius > 0):
            break
        trial_value = -np.inf
        for _ in range(rule.tries):
            _step(plan, gradient, step_size * radius, length, trial)
            trial_value = projected_value(context, trial)
            if trial_value >= value:
                break
            step_size = max(step_size / _SHRINKAGE, rule.least)
        if not trial_value >= value:
            break
        _copy(trial, plan)
        value = trial_value
        step_size = min(_GROWTH * step_size, rule.most)
    return value, step_size


# The same loop for kernels, whose callbacks are routines.
maximise_in_kernel = inlined(maximise)


@inner_kernel
def free_length(gradient: Array, plan: Array, limits: InputLimits) -> float:
    """The gradient's length, without the entries that point out of the bounds.

    Those still take their step, or the scaling to the budget would pull them off their bounds.
    """
    total = 0.0
    for t in range(len(plan)):
        for i in range(len(limits.low)):
            entry = gradient[t, i, 0]
            is_blocked_above = entry > 0 and plan[t, i, 0] >= limits.high[i]
            is_blocked_below = entry < 0 and plan[t, i, 0] <= limits.low[i]
            if not (is_blocked_above or is_blocked_below):
                total += entry**2
    return math.sqrt(total)


@inner_kernel
def _step(plan: Array, gradient: Array, distance: float, length: float, out: Array) -> None:
    for t in range(len(plan)):
        for i in range(plan.shape[1]):
            out[t, i, 0] = plan[t, i, 0] + distance * gradient[t, i, 0] / length


@routine
def _copy(plan: Array, out: Array) -> None:
    _step(plan, plan, 0.0, 1.0, out)  # a slice assignment would take seconds to compile
