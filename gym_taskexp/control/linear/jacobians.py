"""Differences of a model's step and measurement, in the variables [full state, u].

The points of one difference go in one call, so that they share the integrator's substeps.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.coordinates import with_input_held
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

LOCAL_STEP = 1e-3  # as a share of how far each variable moves
_TOLERANCE = 1e-9  # of how much a value changes
_ROUNDING = 1e-12  # of the terms that it is summed from
_INTEGRATOR_TOLERANCE = 1e-3  # the same, between points that have substeps of their own


def local_models(
    task: ControlProblem, points: Array, thetas: Array, steps: Array, schedule: Array
) -> Array:
    """[next full state, y] as a matrix on z, as points × rows of `schedule` × results × z.

    Each row [x, u] of `points` has its θ in `thetas`, and z is measured from it. `steps` has the
    differences' step for each of [x, u].
    """
    variables = np.column_stack([with_input_held(task, point) for point in points])
    steps = with_input_held(task, steps)
    compiled = task.dynamics.compiled
    rows_each = compiled.layout.rows + compiled.work_rows + thetas.shape[1] * (len(thetas) > 1)
    at_once = affordable(len(schedule), 3 * variables.size * rows_each)
    parts = np.split(schedule, range(at_once, len(schedule), at_once))
    return np.hstack([_local_models(task, variables, thetas, steps, part) for part in parts])


def _local_models(
    task: ControlProblem, variables: Array, thetas: Array, steps: Array, schedule: Array
) -> Array:
    def model(shifted: Array) -> Array:
        copies = shifted.shape[1] // len(schedule)
        columns = thetas.T
        if len(thetas) > 1:
            columns = np.tile(columns.repeat(len(schedule), axis=1), copies // len(thetas))
        return _step_and_measure(task, shifted, columns, np.tile(schedule, (copies, 1)))

    values, slopes = jacobian(model, variables.repeat(len(schedule), axis=1), steps)
    models = np.insert(slopes, task.dynamics.layout.full_state_dim, values.T, axis=2)
    return models.reshape(len(thetas), len(schedule), *models.shape[1:])


def fits_secant(
    task: ControlProblem, theta: Array, centre: Array, sizes: Array, shifts: Array, schedule: Array
) -> Array:
    """Whether the model agrees with its secant at `centre` + `sizes` · each column of `shifts`.

    The secant is the affine function through `centre` and one size along each axis. `schedule` is
    one row of a table.
    """
    count = len(centre)
    units = np.hstack([np.eye(count), np.zeros((count, 1)), shifts])
    variables = centre[:, None] + sizes[:, None] * units

    def are_affine(values: Array, tolerance: float) -> Array:
        on_axes, at_centre, at_shifts = np.hsplit(values, [count, count + 1])
        slopes = on_axes - at_centre
        gaps = np.abs(at_centre + slopes @ shifts - at_shifts)
        change = np.abs(slopes) @ (np.abs(shifts) + 1)
        terms = np.abs(slopes) @ np.abs(centre / sizes)[:, None] + np.abs(at_centre)
        extrapolation = 1 + np.abs(shifts).sum(axis=0)
        allowed = tolerance * change + _ROUNDING * terms * extrapolation
        return np.asarray((gaps <= allowed).all(axis=0))

    with np.errstate(all="ignore"):
        values = _step_and_measure(task, variables, theta, schedule)
        fits = are_affine(values, _TOLERANCE)
        if fits.all() or not task.dynamics.is_continuous:
            return fits
        # A slight gap may be the integrator's own, which the equations themselves will show.
        is_close = are_affine(values, _INTEGRATOR_TOLERANCE)
        equations = _rates_and_measure(task, variables, theta, schedule)
        return np.asarray(fits | (is_close & are_affine(equations, _TOLERANCE)))


def _rates_and_measure(
    task: ControlProblem, variables: Array, theta: Array, schedule: Array
) -> Array:
    """[dx/dt under the input that is given, y] at columns [full state, u]."""
    dynamics = task.dynamics
    states, inputs = np.vsplit(variables, [dynamics.layout.full_state_dim])
    rates = dynamics.compiled.function(dynamics.points(states, inputs, schedule), 0, theta.ravel())
    return np.vstack([rates, dynamics.measure(states, theta, schedule)])


def _step_and_measure(
    task: ControlProblem, variables: Array, thetas: Array, schedule: Array
) -> Array:
    """[next full state, y] at columns [full state, u]."""
    dynamics = task.dynamics
    states, inputs = np.vsplit(variables, [dynamics.layout.full_state_dim])
    next_states = dynamics.step(states, inputs, thetas, schedule)
    return np.vstack([next_states, dynamics.measure(states, thetas, schedule)])
