"""The projection of plans onto the inputs' bounds and an energy budget.

    minimise ‖u − plan‖²   subject to   low ≤ u ≤ high   and   ‖u − rest‖² ≤ energy

The solution is u = clip(rest + s (plan − rest)), with the largest s ≤ 1 that the energy allows.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel, routine

_NEWTON_STEPS = 32
_TOLERANCE = 1e-12


@kernel
def project_inputs(plans: Array, limits: InputLimits, energy: float, spend_all: bool) -> None:
    """Project each of `plans` (steps × du × n) in place. With `spend_all`, s may be above 1."""
    steps, input_dim, count = plans.shape
    if input_dim != len(limits.rest):
        raise ValueError("the plans do not have one row for each input")
    if count > 1 and _is_unbounded(limits):
        _scale_columns(plans, limits.rest, energy, spend_all)
        return
    low, high, rest = limits
    for k in range(count):
        scale = _largest_scale(plans, k, limits, energy, spend_all)
        for t in range(steps):
            for i in range(input_dim):
                scaled = rest[i] + scale * (plans[t, i, k] - rest[i])
                plans[t, i, k] = min(max(scaled, low[i]), high[i])


@routine
def _largest_scale(
    plans: Array, k: int, limits: InputLimits, energy: float, spend_all: bool
) -> float:
    """s for plan k, by Newton's method on s², in which energy is concave and piecewise linear."""
    low, high, rest = limits
    scale = 0.0
    for _ in range(_NEWTON_STEPS):
        free_energy = 0.0  # of the inputs within their bounds, before scaling
        clipped_energy = 0.0
        for t in range(len(plans)):
            for i in range(len(rest)):
                deviation = plans[t, i, k] - rest[i]
                to_bound = (high[i] if deviation > 0 else low[i]) - rest[i]
                if scale * abs(deviation) < abs(to_bound):
                    free_energy += deviation * deviation
                else:
                    clipped_energy += to_bound * to_bound
        next_scale = max(scale, 1.0)
        if free_energy > 0:
            next_scale = math.sqrt(max(energy - clipped_energy, 0.0) / free_energy)
        if not spend_all:
            next_scale = min(next_scale, 1.0)
        if next_scale <= scale * (1 + _TOLERANCE):
            break
        scale = next_scale
    return scale


@routine
def _is_unbounded(limits: InputLimits) -> bool:
    bounded_inputs = 0
    for i in range(len(limits.low)):
        bounded_inputs += math.isfinite(limits.low[i]) or math.isfinite(limits.high[i])
    return bounded_inputs == 0


@partial(routine, allocates=True)
def _scale_columns(plans: Array, rest: Array, energy: float, spend_all: bool) -> None:
    """The case with no bounds, in an order that vectorises across plans."""
    steps, input_dim, count = plans.shape
    scales = np.zeros(count)
    for t in range(steps):
        for i in range(input_dim):
            centre = rest[i]
            for k in range(count):
                scales[k] += (plans[t, i, k] - centre) ** 2
    for k in range(count):
        scale = math.sqrt(energy / scales[k]) if scales[k] > 0 else 1.0
        scales[k] = scale if spend_all else min(scale, 1.0)
    for t in range(steps):
        for i in range(input_dim):
            centre = rest[i]
            for k in range(count):
                plans[t, i, k] = centre + scales[k] * (plans[t, i, k] - centre)
