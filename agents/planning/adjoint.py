"""Projected gradient ascent on one plan, with the gradient from an adjoint pass."""

from __future__ import annotations

import math

import numpy as np

from agents.planning.plans import make_trace, project, roll_out
from gym_taskexp.checks import Array
from gym_taskexp.native import call, inner_kernel, kernel

_BACKTRACKS = 6
# Strides are in radii of the energy ball. The longest all but jumps to the gradient's direction.
_STRIDES = (1e-4, 16.0)


@kernel
def ascend(
    features: int,
    cost: int,
    stacked: Array,
    offsets: Array,
    low: Array,
    high: Array,
    rest: Array,
    state: Array,
    step: int,
    plan: Array,
    energy: float,
    iterations: int,
    stride: float,
) -> tuple[float, float]:
    """Improve `plan` (steps × du × 1) in place. Returns its value, and the stride to try next."""
    steps, du, _ = plan.shape
    dim, blur = len(state) + du, offsets.shape[1]
    # Constants are cast, since Numba would compile a second copy of a kernel for a literal.
    trace = make_trace(stacked, dim, steps, blur)
    probes = make_trace(stacked, dim, np.intp(1), dim * blur)
    slope, trial, result = np.empty_like(plan), np.empty_like(plan), np.empty(1)
    scratch = np.empty((3, max(dim, len(stacked))))
    project(plan, low, high, rest, energy, cost == 0)
    roll_out(features, cost, stacked, offsets, state, step, plan, trace, result)
    value = result[0]
    for _ in range(iterations):
        _gradient(features, cost, stacked, offsets, step, trace, probes, scratch, slope)
        length = _drop_blocked(slope, plan, low, high)
        if not (0 < length < np.inf and energy > 0):
            break
        improved = False
        for _ in range(_BACKTRACKS):
            for t in range(steps):
                for i in range(du):
                    move = stride * math.sqrt(energy) * slope[t, i, 0] / length
                    trial[t, i, 0] = plan[t, i, 0] + move
            project(trial, low, high, rest, energy, np.bool_(False))
            roll_out(features, cost, stacked, offsets, state, step, trial, trace, result)
            improved = result[0] >= value
            if improved:
                break
            stride = max(stride / 4, _STRIDES[0])
        if not improved:
            break
        value, stride = result[0], min(2 * stride, _STRIDES[1])
        for t in range(steps):
            for i in range(du):
                plan[t, i, 0] = trial[t, i, 0]
    return value, stride


@inner_kernel
def _drop_blocked(slope: Array, plan: Array, low: Array, high: Array) -> float:
    """Zero the slope where it points out of the bounds, and return its length."""
    total = 0.0
    for t in range(len(plan)):
        for i in range(len(low)):
            push, value = slope[t, i, 0], plan[t, i, 0]
            if (push > 0 and value >= high[i]) or (push < 0 and value <= low[i]):
                slope[t, i, 0] = 0.0
            total += slope[t, i, 0] ** 2
    return math.sqrt(total)


@inner_kernel
def _gradient(
    features: int,
    cost: int,
    stacked: Array,
    offsets: Array,
    step: int,
    trace: tuple[Array, ...],
    probes: tuple[Array, ...],
    scratch: Array,
    slope: Array,
) -> None:
    """The slope of the traced rollout's value in each input, by differences of the features."""
    dx, blur = offsets.shape
    dim, size = trace[0].shape[1], len(stacked)
    shifted, shifted_phi, shifted_cost = probes[0][0], probes[1][0], probes[3][0]
    adjoint, shifts, pull = scratch[0], scratch[1], scratch[2]
    for i in range(dim):
        adjoint[i] = 0.0
    for t in range(len(slope) - 1, -1, -1):
        points, phi, mapped = trace[0][t], trace[1][t], trace[2][t]
        for i in range(dim):
            shifts[i] = 1e-7 * (1.0 + abs(points[i, 0]))
            if i < dx and blur > 1:  # wide enough to step over the ripple between offsets
                shifts[i] = max(shifts[i], 0.05 * abs(offsets[i, 0] - offsets[i, blur - 1]))
            for k in range(blur):
                for column in range(dim):
                    shifted[i, k * dim + column] = points[i, k]
                shifted[i, k * dim + i] += shifts[i]
        call(features, shifted, shifts, step + t, shifted_phi)
        for j in range(size):
            total = 0.0
            for i in range(dx):
                total += stacked[j, i] * adjoint[i]
            pull[j] = total
        for i in range(dim):
            adjoint[i] = 0.0
        for k in range(blur):
            for j in range(size):
                weight = pull[j] if cost else pull[j] + 2.0 * mapped[dx + j, k]
                moved, base = shifted_phi[j, k * dim :], phi[j, k]
                for i in range(dim):
                    adjoint[i] += weight * (moved[i] - base)
        if cost:
            call(cost, shifted, shifts, step + t, shifted_cost)
            for k in range(blur):
                for i in range(dim):
                    adjoint[i] -= shifted_cost[0, k * dim + i] - trace[3][t, 0, k]
        for i in range(dim):
            adjoint[i] /= shifts[i] * blur
        for i in range(dx, dim):
            slope[t, i - dx, 0] = adjoint[i]
