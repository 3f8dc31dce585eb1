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
_ALIKE = 0.01
_LEVELS = (2, 3, 4, 6, 8, 12, 16, 24)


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
    pushes = _pushes(task, units, steps)
    first_plans = [(start[None], task.limits.rest[None])]  # staying put suits an unstable model
    first_plans += _rollouts(
        task, theta, start, units, pushes if guess is None else [guess, *pushes]
    )
    found = [_rough_optimum(workspace, *plan) for plan in first_plans]
    ranks = [rank for rank, _, _ in found]
    if max(ranks) > min(ranks) + _ALIKE * (1 + abs(min(ranks))):  # so there are several optima
        more_plans = _rollouts(task, theta, start, units, _random_steps(task, units, steps))
        found += [_rough_optimum(workspace, *plan) for plan in more_plans]
    _, states, inputs = min(found, key=lambda each: each[0])

    units = units_of_plan(task, theta, units, states, inputs)
    workspace = Workspace(task, theta, units, steps)
    workspace.start_from(states, inputs)
    workspace.solve(tolerance=1e-4, iterations=100)
    defect, excess, cost = _errors_and_cost(workspace)
    cost = cost if defect < 10 * _NEGLIGIBLE else np.inf
    return OptimalPlan(cost, excess < _NEGLIGIBLE, workspace.states, workspace.inputs, units)


def _pushes(task: ControlProblem, units: Units, steps: int) -> list[Array]:
    """Inputs that are held to either side of the nominal one, and so leave a saddle."""
    ramp = np.minimum(np.arange(1, steps + 1)[:, None] * task.changes, _PUSH * units.inputs)
    return [task.limits.clip(task.limits.rest + sign * ramp) for sign in (1, -1)]


def _random_steps(task: ControlProblem, units: Units, steps: int) -> list[Array]:
    """Inputs that are held for ever shorter times, one of which may hit a resonance."""
    rng = np.random.default_rng(0)
    sequences = []
    for levels in _LEVELS:
        signs = rng.choice([-1.0, 1.0], (levels, task.input_dim))
        moves = signs[np.arange(steps) * levels // steps] * units.inputs
        sequences.append(task.limits.clip(task.limits.rest + moves))
    return sequences


def _rollouts(
    task: ControlProblem, theta: Array, start: Array, units: Units, sequences: list[Array]
) -> Iterator[tuple[Array, Array]]:
    """The states and the inputs under each sequence, unless the model runs away."""
    starts = task.dynamics.full_states(start[:, None])
    for inputs in sequences:
        states = replay(task.dynamics, theta, starts, inputs[:, :, None]).states[:, :, 0]
        if (np.abs(states - start) < _FAR * units.states).all():
            yield states, inputs


def _rough_optimum(
    workspace: Workspace, states: Array, inputs: Array
) -> tuple[float, Array, Array]:
    """Its rank, states and inputs. The rank is the scaled cost, with a price on any real error."""
    workspace.start_from(states, inputs)
    workspace.solve(tolerance=1e-2, iterations=40)
    defect, excess, cost = _errors_and_cost(workspace)
    rank = cost / workspace.units.cost + 1e5 * max(defect + excess - 10 * _NEGLIGIBLE, 0.0)
    return rank, workspace.states, workspace.inputs


def _errors_and_cost(workspace: Workspace) -> tuple[float, float, float]:
    """The largest defect and the largest excess of a row, in the solver's units, and the cost."""
    if workspace.memory.progress["outcome"][0] == FAILED:
        return np.inf, np.inf, np.inf
    n = workspace.problem.state_size
    defects, costs, rows = np.hsplit(workspace.qp.residuals, [n, n + 1])
    cost = float(costs.sum()) * workspace.units.cost
    return float(np.abs(defects).max()), float(rows.max(initial=0.0)), cost
