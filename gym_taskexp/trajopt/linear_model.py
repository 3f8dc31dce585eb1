"""A problem's dynamics and constraints, linearised along a nominal trajectory.

The linear model's state is the whole point p, which holds the input applied last, so that a change
of input is a linear function too. Its matrices act on a step's *stage* z = [p, u, 1]:

    p' = jacobians[t] z          the next point
    c  = constraints[t] z        the constrained values: [u, its limited changes, q]

q are the limited quantities that the step's input decides: see `ConstraintRows.by_step`.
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
    problem: ControlProblem,
    theta: Array,
    stages: Array,
    schedule: Array,
    difference_steps: DifferenceSteps,
) -> LinearModel:
    """`schedule` has a row for each stage, and one for the end of the last.

    Without limited quantities nothing needs the dynamics, which are then left at zero.
    """
    layout = problem.dynamics.layout
    steps, width = stages.shape
    jacobians = np.zeros((steps, layout.rows, width))
    jacobians[:, layout.input, layout.rows : -1] = np.eye(layout.input_dim)
    quantities = np.zeros((steps, 0, width))
    if problem.has_constraints:
        outcomes = _linear_outcomes(problem, theta, stages, schedule, difference_steps)
        jacobians[:, layout.full_state] = outcomes[:, : layout.full_state_dim]
        quantities = outcomes[:, layout.full_state_dim :]

    new_inputs = jacobians[:, layout.input]
    last_inputs = np.eye(layout.rows, width)[layout.input]
    changes = (new_inputs - last_inputs)[:, rate_limited_inputs(problem)]
    constraints = np.concatenate([new_inputs, changes, quantities], axis=1)
    return LinearModel(jacobians, np.ascontiguousarray(constraints))


def _linear_outcomes(
    problem: ControlProblem,
    theta: Array,
    stages: Array,
    schedule: Array,
    difference_steps: DifferenceSteps,
) -> Array:
    """The matrices that take z to [the next full state, q], by forward differences."""
    model = problem.dynamics.compiled
    layout = model.layout
    rows = problem.constraint_rows
    state_size = layout.full_state_dim

    def outcomes(arguments: Array, moves: bool = True) -> Array:
        copies = arguments.shape[1] // len(stages), 1
        starts = layout.points(
            arguments[:state_size], arguments[state_size:], np.tile(schedule[:-1], copies)
        )
        ends = starts.copy()
        if moves:
            model.advance(ends, theta)
        ends[layout.schedule] = np.tile(schedule[1:], copies).T
        return np.vstack([ends[layout.full_state], rows.in_step(starts, ends, theta)])

    columns = np.append(layout.full_state, layout.rows + np.arange(layout.input_dim))
    arguments = stages[:, columns]
    state_steps = layout.with_memory(difference_steps.states, difference_steps.inputs)
    steps = np.append(state_steps, difference_steps.inputs)
    values, derivatives = jacobian(outcomes, arguments.T, steps, central=False)

    # Where the model has no value, the state is taken to stay where the trajectory has it.
    derivatives = np.where(np.abs(derivatives) < _LARGEST, derivatives, 0.0)
    has_value = np.abs(values) < _LARGEST
    if not has_value.all():
        staying = np.nan_to_num(outcomes(arguments.T, moves=False), posinf=0.0, neginf=0.0)
        values = np.where(has_value, values, staying)
    matrices = np.zeros((len(stages), len(values), stages.shape[1]))
    matrices[:, :, columns] = derivatives
    matrices[:, :, -1] = values.T - (derivatives @ arguments[:, :, None])[:, :, 0]
    return matrices
