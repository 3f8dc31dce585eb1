"""The best inputs for a model without noise, within all of a task's limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.rollout import replay
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.sqp.scaling import Units, first_units, units_of_plan
from gym_taskexp.trajopt.sqp.solver import FAILED
from gym_taskexp.trajopt.sqp.workspace import Workspace

# In the solver's units: an error that is only the solver's, and a rollout that has run away.
_NEGLIGIBLE = 1e-4
_FAR = 1e3
_PUSH = 0.5  # of each input's scale


class OptimalPlan(NamedTuple):
    """A local optimum, and the best of a few.

    cost: inf if no plan was found that the model can follow.
    keeps_limits: if not, it breaks them least.
    states, inputs: one row a step. The states end with the one after the last input.
    units: those in which it was solved.
    """

    cost: float
    keeps_limits: bool
    states: Array
    inputs: Array
    units: Units


def best_open_loop(
    task: ControlProblem,
    theta: Array,
    start: Array | None = None,
    guess: Array | None = None,
    steps: int | None = None,
) -> OptimalPlan:
    """Solve an episode on the usual course, or its first `steps`.

    `start` is by default the mean one. `guess` has inputs (steps × du) to search from as well.
    """
    start = task.dynamics.start_moments[0] if start is None else start
    steps = steps or task.horizon
    units = first_units(task, theta, start)
    workspace = Workspace(task, theta, units, steps)
    found = []
    for states, inputs in _first_plans(task, theta, start, units, steps, guess):
        workspace.start_from(states, inputs)
        workspace.solve(tolerance=1e-2, iterations=40)
        found.append((_rank(workspace), workspace.states, workspace.inputs))
    _, states, inputs = min(found, key=lambda each: each[0])

    units = units_of_plan(task, theta, units, states, inputs)
    workspace = Workspace(task, theta, units, steps)
    workspace.start_from(states, inputs)
    workspace.solve(tolerance=1e-4, iterations=100)
    defect, excess, cost = _errors_and_cost(workspace)
    cost = cost if defect < 10 * _NEGLIGIBLE else np.inf
    return OptimalPlan(cost, excess < _NEGLIGIBLE, workspace.states, workspace.inputs, units)


def _first_plans(
    task: ControlProblem, theta: Array, start: Array, units: Units, steps: int, guess: Array | None
) -> Iterator[tuple[Array, Array]]:
    """Staying put, which suits an unstable model, and rollouts, which leave a saddle."""
    dynamics = task.dynamics
    rest = task.limits.rest
    yield start[None], rest[None]
    ramp = np.minimum(np.arange(1, steps + 1)[:, None] * task.changes, _PUSH * units.inputs)
    pushes = [task.limits.clip(rest + sign * ramp) for sign in (1, -1)]
    for inputs in pushes if guess is None else [guess, *pushes]:
        starts = dynamics.full_states(start[:, None])
        states = replay(dynamics, theta, starts, inputs[:, :, None]).states[:, :, 0]
        if (np.abs(states - start) < _FAR * units.states).all():
            yield states, inputs


def _rank(workspace: Workspace) -> float:
    """The cost in the solver's units, with a high price on what is not negligible."""
    defect, excess, cost = _errors_and_cost(workspace)
    return cost / workspace.units.cost + 1e5 * max(defect + excess - 10 * _NEGLIGIBLE, 0.0)


def _errors_and_cost(workspace: Workspace) -> tuple[float, float, float]:
    """The largest defect and the largest excess of a row, in the solver's units, and the cost."""
    if workspace.memory.progress["outcome"][0] == FAILED:
        return np.inf, np.inf, np.inf
    n = workspace.problem.state_size
    defects, costs, rows = np.hsplit(workspace.qp.residuals, [n, n + 1])
    cost = float(costs.sum()) * workspace.units.cost
    return float(np.abs(defects).max()), float(rows.max(initial=0.0)), cost
