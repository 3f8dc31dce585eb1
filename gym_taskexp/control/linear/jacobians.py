"""Differences of a model's step and measurement, in the variables [full state, u].

Each function evaluates the model once, so that all its points share the integrator's substeps.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.coordinates import with_input_held
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem

LOCAL_STEP = 1e-3  # as a share of how far each variable moves
_TOLERANCE = 1e-9  # of how much a value changes
_ROUNDING = 1e-12  # of the terms that it is summed from


def local_models(task: ControlProblem, points: Array, thetas: Array, steps: Array) -> Array:
    """For each row [x, u] of `points` and θ of `thetas`, [next full state, y] as a matrix on z.

    z is measured from that point. `steps` has the differences' step for each of [x, u].
    """

    def model(variables: Array) -> Array:
        copies = variables.shape[1] // len(thetas)
        columns = thetas.T if len(thetas) == 1 else np.tile(thetas.T, copies)
        return _step_and_measure(task, variables, columns)

    variables = np.column_stack([with_input_held(task, point) for point in points])
    values, slopes = jacobian(model, variables, with_input_held(task, steps))
    return np.insert(slopes, task.dynamics.layout.full_state_dim, values.T, axis=2)


def fits_secant(
    task: ControlProblem, theta: Array, centre: Array, sizes: Array, shifts: Array
) -> Array:
    """Whether the model agrees with its secant at `centre` + `sizes` · each column of `shifts`.

    The secant is the affine function through `centre` and one size along each axis.
    """
    count = len(centre)
    units = np.hstack([np.eye(count), np.zeros((count, 1)), shifts])
    with np.errstate(all="ignore"):
        values = _step_and_measure(task, centre[:, None] + sizes[:, None] * units, theta)
        on_axes, at_centre, at_shifts = np.hsplit(values, [count, count + 1])
        slopes = on_axes - at_centre
        gaps = np.abs(at_centre + slopes @ shifts - at_shifts)
        change = np.abs(slopes) @ (np.abs(shifts) + 1)
        terms = np.abs(slopes) @ np.abs(centre / sizes)[:, None] + np.abs(at_centre)
        extrapolation = 1 + np.abs(shifts).sum(axis=0)
        allowed = _TOLERANCE * change + _ROUNDING * terms * extrapolation
        return np.asarray((gaps <= allowed).all(axis=0))


def _step_and_measure(task: ControlProblem, variables: Array, thetas: Array) -> Array:
    """[next full state, y] at columns [full state, u]."""
    dynamics = task.dynamics
    states, inputs = np.vsplit(variables, [dynamics.layout.full_state_dim])
    return np.vstack([dynamics.step(states, inputs, thetas), dynamics.measure(states, thetas)])
