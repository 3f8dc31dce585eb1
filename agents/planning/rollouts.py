"""The value of plans on a model with regressors, whose reward needs no filter."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import (
    NO_FUNCTION,
    Handle,
    call,
    exists,
    inner_kernel,
    raise_pending,
    routine,
)
from gym_taskexp.control.structure import affine_features
from gym_taskexp.numerics.small_matrices import multiply
from gym_taskexp.task import Model, Task

# Points that are rolled out together: few enough to stay in the processor's cache.
_BLOCK = 128


class Problem(NamedTuple):
    """A model and a reward, in the form that kernels take.

    `stacked` is [Aᵀ | M]. `cost` is an address, or 0 if the reward is φᵀ M φ. Each state after the
    first is blurred by the columns of `offsets`, which stand in for one step of noise.
    """

    features: Handle
    cost: Handle
    stacked: Array
    offsets: Array
    low: Array
    high: Array
    rest: Array
    is_affine: bool


def make_problem(task: Task, model: Model, weights: Array | None, offsets: Array) -> Problem:
    stacked = model.matrix.T
    if weights is not None:
        scale = np.abs(weights).max()
        stacked = np.hstack([stacked, (weights + weights.T) / (2 * scale if scale > 0 else 1.0)])
    cost = task.batch_cost.handle if weights is None else NO_FUNCTION
    features, is_affine = task.batch_features.handle, affine_features(task) is not None
    return Problem(features, cost, np.ascontiguousarray(stacked), offsets, *task.limits, is_affine)


def plan_values(problem: Problem, state: Array, step: int, plans: Array) -> Array:
    """The total reward of each plan; −inf where the rollout overflows."""
    (_, du, total), blur = plans.shape, problem.offsets.shape[1]
    values, block = np.empty(total), max(1, _BLOCK // blur)
    for first in range(0, total, block):
        chunk = np.array(plans[:, :, first : first + block], order="C")
        trace = make_trace(problem.stacked, len(state) + du, 1, chunk.shape[2] * blur)
        roll_out(*problem[:4], state, step, chunk, trace, values[first:])
    raise_pending()
    return values


@partial(routine, allocates=True)
def make_trace(stacked: Array, dim: int, steps: int, count: int) -> tuple[Array, ...]:
    """Room for points, features, [A φ; M φ] and rewards. With one step, a rollout reuses it."""
    return (
        np.empty((steps, dim, count)),
        np.empty((steps, stacked.shape[0], count)),
        np.empty((steps, stacked.shape[1], count)),
        np.empty((steps, 1, count)),
    )


@inner_kernel
def roll_out(
    features: Handle,
    cost: Handle,
    stacked: Array,
    offsets: Array,
    state: Array,
    step: int,
    plans: Array,
    trace: tuple[Array, ...],
    values: Array,
) -> None:
    """Follow each plan's mean path. Column k·n + c of the trace is plan c at offset k."""
    steps, du, count = plans.shape
    dx, blur = offsets.shape
    for c in range(count):
        values[c] = 0.0
    slot = 0
    for t in range(steps):
        previous, slot = trace[2][slot], t if len(trace[0]) > 1 else 0
        points, phi, mapped, reward = trace[0][slot], trace[1][slot], trace[2][slot], trace[3][slot]
        for i in range(dx):
            row, before = points[i], previous[i]
            for c in range(count):
                row[c] = state[i] if t == 0 else before[c]
            if blur > 1:
                _blur(row, before, offsets[i], count, t > 0)
        for i in range(du):
            for k in range(blur):
                row = points[dx + i, k * count :]
                for c in range(count):
                    row[c] = plans[t, i, c]
        call(features, points, state, step + t, phi)
        multiply(stacked, phi, mapped)
        if exists(cost):
            call(cost, points, state, step + t, reward)
        else:
            _quadratic_form(phi, mapped[dx:], reward[0])
        weight = (-1.0 if exists(cost) else 1.0) / blur
        for k in range(blur):
            row = reward[0, k * count :]
            for c in range(count):
                values[c] += weight * row[c]
    for c in range(count):
        if not math.isfinite(values[c]):
            values[c] = -np.inf


@routine
def _blur(row: Array, before: Array, offsets: Array, count: int, is_uncertain: bool) -> None:
    """Spread each plan's mean state, whose first term is already in `row`, over the offsets."""
    blur = len(offsets)
    for c in range(count):
        mean = row[c]
        if is_uncertain:
            for k in range(1, blur):
                mean += before[k * count + c]
            mean /= blur
        for k in range(blur):
            row[k * count + c] = mean + offsets[k] if is_uncertain else mean


@routine
def _quadratic_form(phi: Array, weighted: Array, out: Array) -> None:
    if len(out) == 1:
        total = 0.0
        for j in range(len(phi)):
            total += phi[j, 0] * weighted[j, 0]
        out[0] = total
        return
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(len(phi)):
        for k in range(len(out)):
            out[k] += phi[j, k] * weighted[j, k]
