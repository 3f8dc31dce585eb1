"""Whole episodes under a compiled law, for many candidates of its parameters at once.

This is the inner loop of every search for gains. The steps are those of `closed_loop`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import Handle, PointFunction, call, inlined, kernel, raise_pending, routine
from gym_taskexp.control.evaluation.closed_loop import add_cost, set_inputs, theta_columns
from gym_taskexp.control.evaluation.scenarios import Scenarios, checked_scenarios
from gym_taskexp.control.robust_loss import OVERFLOW
from gym_taskexp.models.layout import exogenous_rows
from gym_taskexp.models.rollout import Batch, observe, roll_out
from gym_taskexp.numerics.small_matrices import copy_rows, fill
from gym_taskexp.problem import ControlProblem

# Rollouts run in blocks that fit the processor's first cache.
_BLOCK = 64


def law_costs(
    task: ControlProblem, law: PointFunction, candidates: Array, theta: Array, scenarios: Scenarios
) -> Array:
    """Total costs (candidates × scenarios) of a law from [y, memory, d] to [u, new memory].

    Each row of `candidates` holds parameters of the law. A rollout that diverges costs inf.
    """
    dynamics = task.dynamics
    starts, noise, sensor_noise = checked_scenarios(task, scenarios)
    memory_dim = law.width - task.input_dim
    if candidates.ndim != 2 or memory_dim < 0:
        raise InputError(
            f"the law gives {law.width} numbers, at parameters of shape {candidates.shape}: give "
            f"a law of this task's {task.input_dim} inputs, and its parameters in rows"
        )
    is_reading_exact = dynamics.reads_state and not (sensor_noise.size or dynamics.periods.any())
    costs = _law_costs(
        law.handle,
        dynamics.compiled.handle,
        task.batch_cost.handle,
        np.require(candidates, float, ["C", "W"]),
        theta_columns(task, theta, starts.shape[1]),
        dynamics.layout.points(dynamics.full_states(starts)),
        dynamics.schedule,
        noise,
        sensor_noise,
        task.limits.low,
        task.limits.high,
        dynamics.periods,
        dynamics.compiled.work_rows,
        memory_dim,
        len(task.exogenous_names),
        bool(is_reading_exact and memory_dim == 0 and not law.signals),
    )
    raise_pending()
    costs[~(np.abs(costs) < OVERFLOW)] = np.inf
    return costs


class _LawPolicy(NamedTuple):
    """A law at one candidate's parameters, with all that it reads and writes in n rollouts."""

    law: Handle
    parameters: Array
    reads_points: bool  # the law reads only y, which is exactly x, so nothing need be copied
    arguments: Array  # [y, memory, d] × n
    results: Array  # [u, new memory] × n
    sensor_noise: Array
    periods: Array
    low: Array
    high: Array
    cost: Handle
    totals: Array


@kernel
def _law_costs(
    law: Handle,
    model: Handle,
    cost: Handle,
    candidates: Array,
    all_theta: Array,
    all_starts: Array,
    schedule: Array,
    all_noise: Array,
    all_sensor_noise: Array,
    low: Array,
    high: Array,
    periods: Array,
    work_rows: int,
    memory_dim: int,
    signal_dim: int,
    reads_points: bool,
) -> Array:
    scenarios = all_starts.shape[1]
    costs = np.zeros((len(candidates), scenarios))
    no_path = np.empty((0, 0, 0))
    for first in range(0, scenarios, _BLOCK):
        count = min(_BLOCK, scenarios - first)
        block = slice(first, first + count)
        theta = all_theta if all_theta.shape[1] == 1 else all_theta[:, block].copy()
        starts = all_starts[:, block].copy()
        noise = _columns(all_noise, first, count)
        sensor_noise = _columns(all_sensor_noise, first, count)
        batch = Batch(model, np.empty_like(starts), theta, np.empty((work_rows, count)))
        arguments = np.empty((len(periods) + memory_dim + signal_dim, count))
        results = np.empty((len(low) + memory_dim, count))

        for c in range(len(candidates)):
            copy_rows(starts, batch.points, len(starts))
            fill(arguments, 0.0)
            policy = _LawPolicy(
                law=law,
                parameters=candidates[c],
                reads_points=reads_points,
                arguments=arguments,
                results=results,
                sensor_noise=sensor_noise,
                periods=periods,
                low=low,
                high=high,
                cost=cost,
                totals=costs[c, block],
            )
            _run_episodes(policy, batch, schedule, noise, no_path)
    return costs


@routine
def _run_episodes(
    policy: _LawPolicy, batch: Batch, schedule: Array, noise: Array, no_path: Array
) -> None:
    """A routine of its own, since a kernel would count references to the arrays at every step."""
    roll_out(_act_and_pay, policy, batch, schedule, noise, no_path)


@inlined
def _act_and_pay(policy: _LawPolicy, batch: Batch, step: int) -> None:
    if policy.reads_points:
        call(policy.law, batch.points, policy.parameters, step, policy.results)
    else:
        observe(batch, policy.sensor_noise[step], policy.periods, policy.arguments)
        signals = exogenous_rows(batch.model, batch.points)
        first_signal = len(policy.arguments) - len(signals)
        copy_rows(signals, policy.arguments[first_signal:], len(signals))
        call(policy.law, policy.arguments, policy.parameters, step, policy.results)
        new_memory = policy.results[len(policy.low) :]
        copy_rows(new_memory, policy.arguments[len(policy.periods) :], len(new_memory))
    set_inputs(batch, policy.results, policy.low, policy.high)
    add_cost(batch, policy.cost, step, policy.totals)


@inlined
def _columns(noise: Array, first: int, count: int) -> Array:
    """noise[:, :, first : first + count].copy(), in loops that vectorise."""
    steps, rows, _ = noise.shape
    block = np.empty((steps, rows, count))
    for step in range(steps):
        for i in range(rows):
            source = noise[step, i, first:]
            for k in range(count):
                block[step, i, k] = source[k]
    return block
