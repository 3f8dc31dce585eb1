"""Rollouts of any controller on a model, and what they cost.

`theta` is the model's θ. It is in the model's shape, or has a flat column for each scenario.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.callables import AnyController, Responder, rollout_groups
from gym_taskexp.control.evaluation.closed_loop import ClosedLoop, theta_columns
from gym_taskexp.control.evaluation.law_rollout import law_costs
from gym_taskexp.control.evaluation.scenarios import Outcomes, Scenarios, checked_scenarios
from gym_taskexp.problem import ControlProblem


class SimulatedStep(NamedTuple):
    """One step of some rollouts, one a column. The next step overwrites these arrays.

    Attributes:
        points: The state, the input as applied, and the remembered inputs. See `layout`.
        outputs: The readings that the controller was given.
        next_states: The states after the step.
        costs: The totals so far, with this step's cost.
    """

    points: Array
    outputs: Array
    next_states: Array
    costs: Array


def rollout_costs(
    task: ControlProblem, theta: Array, controller: AnyController, scenarios: Scenarios
) -> Array:
    """The total cost of each rollout, or inf where it diverges."""
    return _outcomes(task, theta, controller, scenarios, checks_limits=False).costs


def rollout_outcomes(
    task: ControlProblem, theta: Array, controller: AnyController, scenarios: Scenarios
) -> Outcomes:
    """The same costs, and the limits that each rollout breaks."""
    return _outcomes(task, theta, controller, scenarios, task.has_constraints)


def simulate(
    task: ControlProblem, theta: Array, controller: AnyController, scenarios: Scenarios
) -> Iterator[tuple[int, slice, SimulatedStep]]:
    """Each step of each group of rollouts, after the step's number and the group's columns."""
    layout = task.dynamics.layout
    for group, loop, respond in _episodes(task, theta, controller, scenarios):
        points = np.empty_like(loop.points)
        for step in range(task.horizon):
            outputs = loop.read(step)
            with np.errstate(all="ignore"):
                inputs = respond(outputs, step)
            points[:] = loop.points
            loop.apply(inputs, step)
            points[layout.input] = loop.points[layout.input]
            next_states = loop.points[layout.state]
            yield step, group, SimulatedStep(points, outputs, next_states, loop.totals)


def record(
    task: ControlProblem, theta: Array, controller: AnyController, scenarios: Scenarios
) -> tuple[Array, Array]:
    """The points (H × rows × n) and readings (H × dy × n) of a few rollouts."""
    count = scenarios.starts.shape[1]
    points = np.empty((task.horizon, task.dynamics.layout.rows, count))
    outputs = np.empty((task.horizon, task.output_dim, count))
    for step, group, simulated in simulate(task, theta, controller, scenarios):
        points[step, :, group] = simulated.points
        outputs[step, :, group] = simulated.outputs
    return points, outputs


def _outcomes(
    task: ControlProblem,
    theta: Array,
    controller: AnyController,
    scenarios: Scenarios,
    checks_limits: bool,
) -> Outcomes:
    """In one kernel if that can serve, and else step by step."""
    scenarios = checked_scenarios(task, scenarios)
    count = scenarios.starts.shape[1]
    if isinstance(controller, Controller) and not controller.failure:
        controller.check_fits(task)
        law = controller.compiled_law
        if law is not None and not checks_limits and _clips_alike(controller.task, task):
            costs = law_costs(task, law, controller.parameters[None], theta, scenarios)[0]
            return Outcomes(costs, np.zeros((0, count), dtype=bool))

    totals = np.empty(count)
    is_broken = np.zeros((len(task.constraint_rows) if checks_limits else 0, count), dtype=bool)
    for group, loop, respond in _episodes(task, theta, controller, scenarios):
        with np.errstate(all="ignore"):
            for step in range(task.horizon):
                inputs = respond(loop.read(step), step)
                if checks_limits:
                    is_broken[:, group] |= loop.broken_rows(inputs)
                loop.apply(inputs, step)
            if checks_limits:
                holds_at_end = ~task.constraint_rows.reads_input
                is_broken[holds_at_end, group] |= loop.broken_rows(inputs)[holds_at_end]
        totals[group] = loop.totals
    return Outcomes(np.where(np.isfinite(totals), totals, np.inf), is_broken)


def _episodes(
    task: ControlProblem, theta: Array, controller: AnyController, scenarios: Scenarios
) -> Iterator[tuple[slice, ClosedLoop, Responder]]:
    """Each group of rollouts, with its loop and its controller at the start of an episode."""
    scenarios = checked_scenarios(task, scenarios)
    count = scenarios.starts.shape[1]
    theta = theta_columns(task, theta, count)
    for group in rollout_groups(controller, count):
        group_theta = theta if theta.shape[1] == 1 else theta[:, group]
        group_scenarios = Scenarios(*(part[..., group] for part in scenarios))
        yield group, ClosedLoop(task, group_theta, group_scenarios), Responder(task, controller)


def _clips_alike(first: ControlProblem, second: ControlProblem) -> bool:
    """Whether bounds and angles agree. A controller keeps its own, and a compiled law has none."""
    has_same_bounds = np.array_equal(first.limits, second.limits)
    return has_same_bounds and np.array_equal(first.dynamics.periods, second.dynamics.periods)
