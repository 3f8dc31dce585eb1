"""Checks what the probes found of a task's structure, where a controller really goes.

Probes can miss a narrow zone, such as a penalty on a band of speeds or a dead zone in a rate. So a
result that takes the cost as quadratic, or the model as affine, first asks `structure_violation`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.compile import PointFunction
from gym_taskexp.compile.snapshot import is_ours
from gym_taskexp.control.evaluation.callables import AnyController
from gym_taskexp.control.evaluation.monte_carlo import record
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.linear.linearisation import linearise
from gym_taskexp.control.linear.state_space import Linearisation
from gym_taskexp.control.structure import quadratic_cost
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

ROLLOUTS = 4096
# Every fourth rollout has twice the noise, which finds zones that are some six deviations away.
_NOISY_ROLLOUTS = slice(3, None, 4)
_NOISE_FACTOR = 2.0
# A function that runs in Python is a hundred times slower, so it gets this share of the rollouts.
_SHARE_IN_PYTHON = 1 / 4
_LEAST_ROLLOUTS = 4
# Rollouts with more numbers than this are fewer in proportion, and never more than fit in memory.
_NUMBERS_A_ROLLOUT = 1000
_POINTS_AT_ONCE = 4096
_DIVERGED = 1e100


class VisitedPoints(NamedTuple):
    """The points (H × rows × n) and readings (H × dy × n) of n rollouts."""

    points: Array
    outputs: Array


def structure_violation(
    task: ControlProblem,
    model: Model,
    controller: AnyController,
    rollouts: int = ROLLOUTS,
    linearisation: Linearisation | None = None,
) -> str | None:
    """Say where rollouts of `controller` on `model` contradict the probes, or return None.

    Only what the probes claim is checked: the cost if they found it quadratic, and the model if
    they found it affine. A caller that has the model's `linearisation` may pass it.
    """
    if is_library_task(task):
        return None
    linearisation = linearisation or linearise(task, model.parameters)
    if quadratic_cost(task) is None and not linearisation.is_exact:
        return None
    return violation_at(linearisation, visit(task, model, controller, rollouts).points)


def violation_at(linearisation: Linearisation, points: Array) -> str | None:
    """The same for points (steps × rows × n) that the caller has, along the usual course."""
    task = linearisation.task
    layout = task.dynamics.layout
    cost = quadratic_cost(task)
    # A rollout that has diverged says nothing more.
    is_usable = np.abs(points).max(axis=1) < _DIVERGED
    with np.errstate(all="ignore"):
        if cost is not None:
            for h, at_step in enumerate(points):
                arguments = np.vstack([at_step[layout.state], at_step[layout.input]])
                misfits = is_usable[h] & ~cost.fits(task, arguments, slice(h, h + 1))[0]
                if misfits.any():
                    place = _place(task, arguments[:, misfits.argmax()])
                    return f"the cost is not quadratic at {place}, h = {h}"
        if linearisation.is_exact:
            for some, schedule in _by_schedule(points, is_usable, linearisation.schedule):
                misfits = ~linearisation.fits(some, schedule)
                if misfits.any():
                    return f"the model is not affine at {_place(task, some[:, misfits.argmax()])}"
    return None


def _by_schedule(points: Array, is_usable: Array, table: Array) -> Iterator[tuple[Array, Array]]:
    """The usable points in groups, each with its row of `table`, which may have one for all."""
    for h, schedule in enumerate(table):
        steps = slice(h, h + 1) if len(table) > 1 else slice(None)
        columns = points[steps].swapaxes(0, 1)[:, is_usable[steps]]
        for first in range(0, columns.shape[1], _POINTS_AT_ONCE):
            yield columns[:, first : first + _POINTS_AT_ONCE], schedule


def visit(
    task: ControlProblem,
    model: Model,
    controller: AnyController,
    rollouts: int,
    explores_tails: bool = True,
) -> VisitedPoints:
    """At most `rollouts` rollouts, from fixed noise. With `explores_tails`, some have extra."""
    is_compiled = all(function.is_compiled for function in _functions(task))
    if not _is_random(task, model):
        rollouts = _LEAST_ROLLOUTS
    elif not (is_compiled and hasattr(controller, "batch")):
        rollouts = round(rollouts * _SHARE_IN_PYTHON)
    numbers_each = task.horizon * (task.dynamics.layout.rows + task.output_dim)
    rollouts = min(rollouts, rollouts * _NUMBERS_A_ROLLOUT // numbers_each)
    count = max(affordable(rollouts, numbers_each), _LEAST_ROLLOUTS)
    scenarios = draw_scenarios(task, model, np.random.default_rng(0), count)
    if explores_tails:
        scenarios.noise[..., _NOISY_ROLLOUTS] *= _NOISE_FACTOR
        scenarios.sensor_noise[..., _NOISY_ROLLOUTS] *= _NOISE_FACTOR
    return VisitedPoints(*record(task, model.parameters, controller, scenarios))


def is_library_task(task: ControlProblem) -> bool:
    """Whether the cost and the model are the library's own, which hide no zone from the probes."""
    return all(is_library_function(function) for function in _functions(task))


def is_library_function(function: PointFunction) -> bool:
    return is_ours(function.function.function)


def _is_random(task: ControlProblem, model: Model) -> bool:
    has_random_start = callable(task.start) or np.any(task.dynamics.start_std)
    return bool(has_random_start or model.noise_var.any() or np.any(model.sensor_var))


def _functions(task: ControlProblem) -> list[PointFunction]:
    compiled = task.dynamics.compiled
    functions = [task.batch_cost, compiled.function, compiled.sensor]
    return [function for function in functions if function is not None]


def _place(task: ControlProblem, point: Array) -> str:
    layout = task.dynamics.layout
    rounded = [float(f"{value:.4g}") for value in point]
    return f"x = {brief(rounded[layout.state], 40)}, u = {brief(rounded[layout.input], 40)}"
