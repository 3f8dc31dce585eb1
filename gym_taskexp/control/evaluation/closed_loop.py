"""The closed loop as machine code: read the sensors, apply the inputs, pay, and step."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, PointFunction, call, inner_kernel, kernel, raise_pending
from gym_taskexp.models.compiled import advance, sense
from gym_taskexp.numerics.small_matrices import copy_rows
from gym_taskexp.problem import ControlProblem

# Rollouts run in blocks that fit the processor's first cache.
_BLOCK = 64


class Scenarios(NamedTuple):
    """The luck of n rollouts: first states (dx × n), `w` (H × dx × n) and `v` (H × dy or 0 × n)."""

    starts: Array
    noise: Array
    sensor_noise: Array


def columns(task: ControlProblem, parameters: Array) -> Array:
    """θ as kernels take it."""
    return np.require(parameters.reshape(task.dynamics.size, -1), float, ["C", "W"])


def first_points(task: ControlProblem, scenarios: Scenarios) -> Array:
    starts = scenarios.starts
    inputs = np.zeros((task.input_dim, starts.shape[1]))
    return task.dynamics.layout.points(task.dynamics.full_states(starts), inputs)


def law_costs(
    task: ControlProblem,
    law: PointFunction,
    candidates: Array,
    parameters: Array,
    scenarios: Scenarios,
) -> Array:
    """Rollout costs (candidates × scenarios) of a law, from [y, memory] to [u, new memory]."""
    dynamics, memory = task.dynamics, law.width - task.input_dim
    sees_state = dynamics.reads_state and not (scenarios.sensor_noise.size or memory)
    costs = _law_costs(
        law.handle,
        dynamics.compiled.handle,
        task.batch_cost.handle,
        np.require(candidates, float, ["C", "W"]),
        columns(task, parameters),
        first_points(task, scenarios),
        scenarios.noise,
        scenarios.sensor_noise,
        task.limits.low,
        task.limits.high,
        dynamics.periods,
        dynamics.compiled.work_rows,
        memory,
        bool(sees_state and not dynamics.periods.any()),
    )
    raise_pending()
    return costs


@inner_kernel
def observe(
    compiled: Handle,
    points: Array,
    theta: Array,
    work: Array,
    noise: Array,
    first: int,
    periods: Array,
    outputs: Array,
) -> None:
    """Fill `outputs` with the readings. `noise` has these rollouts' from column `first` on."""
    sense(compiled, points, theta, work)
    copy_rows(work, outputs, len(periods))
    for j in range(len(periods)):
        row = outputs[j]
        if len(noise):
            luck = noise[j, first:]
            for k in range(len(row)):
                row[k] += luck[k]
        if periods[j] > 0:
            for k in range(len(row)):
                row[k] -= periods[j] * np.rint(row[k] / periods[j])


@functools.partial(inner_kernel, inline="always")
def proceed(
    compiled: Handle,
    cost: Handle,
    points: Array,
    theta: Array,
    work: Array,
    inputs: Array,
    low: Array,
    high: Array,
    noise: Array,
    step: int,
    first: int,
    totals: Array,
) -> None:
    """Apply `inputs` within their bounds, add the step's cost to `totals`, and move `points` on."""
    dx, count = noise.shape[1], len(totals)
    for i in range(len(low)):
        wanted, applied, least, most = inputs[i], points[dx + i], low[i], high[i]
        for k in range(count):
            applied[k] = np.minimum(np.maximum(wanted[k], least), most)
    call(cost, points, theta, step, work)
    stage = work[0]
    for k in range(count):
        totals[k] += stage[k]
    advance(compiled, points, theta, work)
    for i in range(dx):
        state, luck = points[i], noise[step, i, first:]
        for k in range(count):
            state[k] += luck[k]


@kernel
def _law_costs(
    law: Handle,
    compiled: Handle,
    cost: Handle,
    candidates: Array,
    thetas: Array,
    starts: Array,
    noise: Array,
    sensor_noise: Array,
    low: Array,
    high: Array,
    periods: Array,
    work_rows: int,
    memory: int,
    sees_state: bool,
) -> Array:
    total, du, dy = starts.shape[1], len(low), len(periods)
    costs = np.zeros((len(candidates), total))
    for first in range(0, total, _BLOCK):
        last = min(first + _BLOCK, total)
        theta = thetas if thetas.shape[1] == 1 else thetas[:, first:last].copy()
        start, work = starts[:, first:last].copy(), np.empty((work_rows, last - first))
        points, acts = np.empty_like(start), np.empty((du + memory, last - first))
        seen = points if sees_state else np.empty((dy + memory, last - first))
        remembered, kept = seen[dy : dy + memory], acts[du:]
        for c in range(len(candidates)):
            gains, totals = candidates[c], costs[c, first:last]
            copy_rows(start, points, len(start))
            remembered[:] = 0.0
            for step in range(len(noise)):
                if not sees_state:
                    observe(compiled, points, theta, work, sensor_noise[step], first, periods, seen)
                call(law, seen, gains, step, acts)
                if memory:
                    copy_rows(kept, remembered, memory)
                proceed(
                    compiled, cost, points, theta, work, acts, low, high, noise, step, first, totals
                )
            for k in range(len(totals)):
                if not abs(totals[k]) < 1e150:  # NaN too; the margin lets callers square costs
                    totals[k] = np.inf
    return costs
