"""The solver's units: how far each state and input moves, and what that does to the cost and c.

Its tolerances, difference steps and penalty are fixed numbers in these units, so that it does the
same whichever units the user chose.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.rollout import replay
from gym_taskexp.problem import ControlProblem

_TRIAL_STEPS = 10
_TRIAL_INPUT = 0.3  # of each input's scale
_LEAST_OF_VALUE = 1e-4  # so that differences stand clear of rounding
_MOST_POINTS = 16


class Units(NamedTuple):
    """The sizes of changes that matter, and a state in the middle of where the plan goes."""

    states: Array
    inputs: Array
    cost: float
    rows: Array
    middle_state: Array


def first_units(task: ControlProblem, theta: Array, start: Array) -> Units:
    """Before there is a plan: from how far a small step of each input moves the states."""
    dynamics = task.dynamics
    low, high, rest = task.limits
    inputs = np.where(np.isfinite(high - low), (high - low) / 2, np.sqrt(task.power or 1.0))
    moves = _TRIAL_INPUT * np.diag(inputs)
    trials = task.limits.clip(np.vstack([rest + moves, rest - moves])).T
    steps = _TRIAL_STEPS + dynamics.delays.longest
    starts = dynamics.full_states(np.repeat(start[:, None], trials.shape[1], axis=1))
    with np.errstate(all="ignore"):
        path = replay(dynamics, theta, starts, np.tile(trials, (steps, 1, 1))).states
        distances = np.fmax.reduce(np.abs(path - start[:, None]), axis=0)
    # Of a step up and a step down, one may run away, or be cut off by a bound.
    distances = np.where(np.isfinite(distances) & (distances > 0), distances, np.nan)
    states = np.fmax.reduce(np.fmin(*np.hsplit(distances, 2)), axis=1, initial=0.0)

    states = np.maximum(states, np.sqrt(dynamics.start_moments[1]))
    if task.known_noise is not None:
        states = np.maximum(states, np.sqrt(_TRIAL_STEPS * task.known_noise))
    states = np.where(states > 0, states, np.where(start != 0, np.abs(start), 1.0))
    return _units_along(task, theta, start[None], rest[None], states, inputs)


def units_of_plan(
    task: ControlProblem, theta: Array, units: Units, states: Array, inputs: Array
) -> Units:
    """`units`, widened to the range of a plan's `states` and `inputs`, which have a row a step."""
    state_sizes = np.maximum(units.states, np.ptp(states, axis=0) / 2)
    input_sizes = np.maximum(units.inputs, np.abs(inputs - task.limits.rest).max(axis=0) / 2)
    return _units_along(task, theta, states, inputs, state_sizes, input_sizes)


def _units_along(
    task: ControlProblem,
    theta: Array,
    states: Array,
    inputs: Array,
    state_sizes: Array,
    input_sizes: Array,
) -> Units:
    dynamics = task.dynamics
    layout = dynamics.layout
    state_sizes = np.maximum(state_sizes, _LEAST_OF_VALUE * np.abs(states).max(axis=0))
    # A column for each move of a state, and for each of an input, with its remembered values.
    sizes = np.diag(np.append(state_sizes, input_sizes))
    state_moves, input_moves = np.vsplit(sizes, [task.state_dim])
    memory_moves = np.tile(input_moves, (layout.memory_dim // task.input_dim, 1))
    moves = layout.points(np.vstack([state_moves, memory_moves]), input_moves, 0.0)
    moves = np.hstack([np.zeros((layout.rows, 1)), moves, -moves])

    changes = []
    for step in np.unique(np.linspace(0, len(inputs) - 1, _MOST_POINTS, dtype=int)).tolist():
        full_state = layout.with_memory(states[step], inputs[step])
        point = layout.points(full_state, inputs[step], dynamics.schedule_from(step)[0])
        points = point[:, None] + moves
        cost = task.batch_cost(points, min(step, task.horizon - 1))
        values = np.vstack([cost, task.constraint_rows(points, theta)])
        with np.errstate(all="ignore"):
            change = np.abs(values[:, 1:] - values[:, :1])
        changes.append(np.where(np.isfinite(change), change, 0.0).max(axis=1))
    typical = np.median(changes, axis=0)
    typical = np.where(typical > 0, typical, np.max(changes, axis=0))
    typical = np.where(typical > 0, typical, 1.0)
    return Units(state_sizes, input_sizes, float(typical[0]), typical[1:], states.mean(axis=0))
