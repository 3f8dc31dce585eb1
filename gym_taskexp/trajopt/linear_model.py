"""A problem's dynamics and constraints, linearised along a nominal trajectory.

The linear model's state is the whole point p, which holds the input applied last, so that a change
of input is a linear function too. Its matrices act on a step's *stage* z = [p, u, 1]:

    p' = jacobians[t] z          the next point
    c  = constraints[t] z        the constrained values: [u, its limited changes, bounded next x]
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem

_LARGEST = 1e100  # beyond it, the model counts as having no value


class LinearModel(NamedTuple):
    """`jacobians` is steps × rows × len(z), and `constraints` is steps × len(c) × len(z)."""

    jacobians: Array
    constraints: Array


class DifferenceSteps(NamedTuple):
    """How far each state and each input is moved, for the Jacobians."""

    states: Array
    inputs: Array


def stages_of(points: Array, inputs: Array) -> Array:
    """z at each step (steps × len(z)), from points (steps × rows) and inputs (steps × du)."""
    return np.hstack([points, inputs, np.ones((len(points), 1))])


def split_stages(stages: Array, input_dim: int) -> tuple[Array, Array]:
    """The points and the inputs in `stages`."""
    rows = stages.shape[1] - input_dim - 1
    return stages[:, :rows], stages[:, rows:-1]


def rate_limited_inputs(problem: ControlProblem) -> Array:
    return np.flatnonzero(np.isfinite(problem.changes))


def linearise(
    problem: ControlProblem, theta: Array, stages: Array, difference_steps: DifferenceSteps
) -> LinearModel:
    """Without state bounds no constraint needs the dynamics, which are then left at zero."""
    layout = problem.dynamics.layout
    steps, width = stages.shape
    jacobians = np.zeros((steps, layout.rows, width))
    jacobians[:, layout.input, layout.rows : -1] = np.eye(layout.input_dim)
    if problem.has_state_bounds:
        _fill_dynamics(problem, theta, stages, difference_steps, jacobians)

    new_inputs = jacobians[:, layout.input]
    last_inputs = np.eye(layout.rows, width)[layout.input]
    changes = (new_inputs - last_inputs)[:, rate_limited_inputs(problem)]
    bounded_states = jacobians[:, layout.state][:, problem.state_limits.bounded]
    constraints = np.concatenate([new_inputs, changes, bounded_states], axis=1)
    return LinearModel(jacobians, np.ascontiguousarray(constraints))


def _fill_dynamics(
    problem: ControlProblem,
    theta: Array,
    stages: Array,
    difference_steps: DifferenceSteps,
    jacobians: Array,
) -> None:
    """Fill the full state's rows of `jacobians`, by forward differences."""
    dynamics = problem.dynamics
    layout = dynamics.layout
    state_size = layout.full_state_dim

    def step(arguments: Array) -> Array:
        return dynamics.step(arguments[:state_size], arguments[state_size:], theta)

    columns = np.append(layout.full_state, layout.rows + np.arange(layout.input_dim))
    arguments = stages[:, columns]
    state_steps = layout.with_memory(difference_steps.states, difference_steps.inputs)
    steps = np.append(state_steps, difference_steps.inputs)
    next_states, derivatives = jacobian(step, arguments.T, steps, central=False)

    # Where the model has no value, the state is taken to stay where the trajectory has it.
    derivatives = np.where(np.abs(derivatives) < _LARGEST, derivatives, 0.0)
    next_states = next_states.T
    next_states = np.where(np.abs(next_states) < _LARGEST, next_states, arguments[:, :state_size])
    offsets = next_states - (derivatives @ arguments[:, :, None])[:, :, 0]
    jacobians[:, layout.full_state[:, None], columns] = derivatives
    jacobians[:, layout.full_state, -1] = offsets
