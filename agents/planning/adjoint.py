"""Ascent on a model with regressors, all in machine code, with slopes from an adjoint pass."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from agents.planning.rollouts import make_trace, roll_out
from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, exists, kernel, routine
from gym_taskexp.trajopt.input_projection import project_inputs
from gym_taskexp.trajopt.projected_gradient import BUDGET_STEP_RULE, free_length, maximise_in_kernel


@kernel
def ascend(
    features: Handle,
    cost: Handle,
    stacked: Array,
    offsets: Array,
    low: Array,
    high: Array,
    rest: Array,
    is_affine: bool,
    state: Array,
    step: int,
    plan: Array,
    energy: float,
    iterations: int,
    stride: float,
) -> tuple[float, float]:
    """`maximise` on a `Problem`, which the first eight arguments are."""
    setting = _setting(features, cost, stacked, offsets, is_affine, state, step, plan)
    limits = InputLimits(low, high, rest)
    project_inputs(plan, limits, energy, not exists(cost))
    found: tuple[float, float] = maximise_in_kernel(
        _projected_value,
        _gradient,
        (setting, limits, energy),
        plan,
        _value(setting, plan),
        np.sqrt(energy),
        iterations,
        stride,
        BUDGET_STEP_RULE,
    )
    return found


@partial(routine, allocates=True)
def _projected_value(context: Any, plan: Array) -> float:
    setting, limits, energy = context
    project_inputs(plan, limits, energy, np.bool_(False))
    return _value(setting, plan)


@routine
def _gradient(context: Any, plan: Array, out: Array) -> float:
    setting, limits, _ = context
    _slope(setting, plan, out)
    return float(free_length(out, plan, limits))


@kernel
def plan_slope(
    features: Handle,
    cost: Handle,
    stacked: Array,
    offsets: Array,
    state: Array,
    step: int,
    plan: Array,
) -> Array:
    """The slope of one plan's value in each of its inputs."""
    setting = _setting(features, cost, stacked, offsets, np.bool_(False), state, step, plan)
    slope = plan.copy()
    _value(setting, plan)
    _slope(setting, plan, slope)
    return slope


@partial(routine, allocates=True)
def _setting(
    features: Handle,
    cost: Handle,
    stacked: Array,
    offsets: Array,
    is_affine: bool,
    state: Array,
    step: int,
    plan: Array,
) -> Any:
    """The arguments, and room to work in."""
    dim, blur = len(state) + plan.shape[1], offsets.shape[1]
    # Constants are cast, since Numba would compile a second copy of a kernel for a literal.
    trace = make_trace(stacked, dim, len(plan), blur)
    probes = make_trace(stacked, dim, np.intp(1), dim * blur)
    scratch = np.empty((3, max(dim, len(stacked))))
    return features, cost, stacked, offsets, state, step, trace, probes, scratch, is_affine


@routine
def _value(setting: Any, plan: Array) -> float:
    features, cost, stacked, offsets, state, step, trace, _, scratch, _ = setting
    roll_out(features, cost, stacked, offsets, state, step, plan, trace, scratch[0])
    value: float = scratch[0, 0]
    return value


@routine
def _slope(setting: Any, plan: Array, slope: Array) -> None:
    """The slope of the traced rollout's value in each input, by differences of the features."""
    features, cost, stacked, offsets, _, step, trace, probes, scratch, is_affine = setting
    dx, blur = offsets.shape
    dim, size = trace[0].shape[1], len(stacked)
    shifted, shifted_phi, shifted_cost = probes[0][0], probes[1][0], probes[3][0]
    adjoint, shifts, pull = scratch[0], scratch[1], scratch[2]
    for i in range(dim):
        adjoint[i] = 0.0
    for t in range(len(slope) - 1, -1, -1):
        # Affine features have the same slopes everywhere, so the last step's differences serve all.
        at = len(slope) - 1 if is_affine and not exists(cost) else t
        points, phi, mapped = trace[0][at], trace[1][at], trace[2][t]
        if at == t:
            for i in range(dim):
                shifts[i] = 1e-7 * (1.0 + abs(points[i, 0]))
                if i < dx and blur > 1:  # wide enough to step over the offsets' ripple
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
                weight = pull[j] if exists(cost) else pull[j] + 2.0 * mapped[dx + j, k]
                moved, base = shifted_phi[j, k * dim :], phi[j, k]
                for i in range(dim):
                    adjoint[i] += weight * (moved[i] - base)
        if exists(cost):
            call(cost, shifted, shifts, step + t, shifted_cost)
            for k in range(blur):
                for i in range(dim):
                    adjoint[i] -= shifted_cost[0, k * dim + i] - trace[3][t, 0, k]
        for i in range(dim):
            adjoint[i] /= shifts[i] * blur
        for i in range(dx, dim):
            slope[t, i - dx, 0] = adjoint[i]
