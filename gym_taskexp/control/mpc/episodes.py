"""A predictive controller's own episodes, and its model and filter linearised along one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.closed_loop import ClosedLoop
from gym_taskexp.control.evaluation.scenarios import Scenarios
from gym_taskexp.control.mpc.controller import PredictiveController
from gym_taskexp.control.mpc.estimator import uncertain_parameters
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.numerics.linalg import unit_diagonal
from gym_taskexp.problem import ControlProblem

_STEP = 1e-4  # of a signal's unit
_PARAMETER_STEP = 1e-3  # of its standard deviation


class LinearStep(NamedTuple):
    """The slopes at one step, each in [full state, u, the parameters that are uncertain].

    point: the model's, with the input that was given.
    dynamics, sensor, rows: those of the next full state, of the outputs, and of c.
    gain: the filter's, for [x, loads].
    """

    point: Array
    dynamics: Array
    sensor: Array
    rows: Array
    gain: Array
    innovation_std: Array


def closed_loop(
    controller: PredictiveController, theta: Array, scenarios: Scenarios
) -> Iterator[tuple[Array, Array]]:
    """The points with their inputs, and the memories after them, at each step and at the end."""
    task = controller.task
    loop = ClosedLoop(task, theta, scenarios)
    memory = None
    for step in range(task.horizon):
        with np.errstate(all="ignore"):
            inputs, memory = controller.respond(loop.read(step), memory, step)
        points = loop.points.copy()
        points[task.dynamics.layout.input] = inputs
        yield points, memory
        loop.apply(inputs, step)
    assert memory is not None
    yield loop.points, memory


def quiet_scenario(task: ControlProblem) -> Scenarios:
    """The mean start, and no noise."""
    noise = np.zeros((task.horizon, task.state_dim, 1))
    sensor_noise = np.zeros((task.horizon, task.output_dim, 1))
    return Scenarios(task.dynamics.start_moments[0][:, None], noise, sensor_noise)


def linearised_episode(controller: PredictiveController, variances: Array) -> list[LinearStep]:
    """Along the quiet episode on the controller's own model, to the final state.

    The parameters that count as uncertain are those whose `variances` are not 0.
    """
    covariance = controller.receding.estimator.predicted_covariance  # which each step renews
    episode = closed_loop(controller, controller.tuning.theta, quiet_scenario(controller.task))
    return [_linear_step(controller, points[:, 0], covariance, variances) for points, _ in episode]


def _linear_step(
    controller: PredictiveController, point: Array, covariance: Array, variances: Array
) -> LinearStep:
    """`covariance` is the filter's, before the reading."""
    task = controller.task
    tuning = controller.tuning
    layout = task.dynamics.layout
    model = task.dynamics.compiled
    uncertain = np.flatnonzero(variances)
    size = layout.full_state_dim
    first_parameter = size + task.input_dim

    def outcomes(variables: Array) -> Array:
        states, inputs, parameters = np.vsplit(variables, [size, first_parameter])
        points = layout.points(states, inputs, point[layout.schedule])
        theta = np.repeat(tuning.theta[:, None], points.shape[1], axis=1)
        theta[uncertain] = parameters
        now = [model.sense(points, theta), task.constraint_rows(points, theta)]
        model.advance(points, theta)
        return np.vstack([points[layout.full_state], *now])

    centre = np.r_[point[layout.full_state], point[layout.input], tuning.theta[uncertain]]
    units = np.r_[layout.with_memory(tuning.state_units, tuning.input_units), tuning.input_units]
    steps = np.r_[_STEP * units, _PARAMETER_STEP * np.sqrt(variances[uncertain])]
    slopes = jacobian(outcomes, centre[:, None], steps).jacobians[0]
    slopes = np.where(np.isfinite(slopes), slopes, 0.0)
    dynamics, sensor, rows = np.vsplit(slopes, [size, size + task.output_dim])

    # The filter's gain is P Cᵀ S⁻¹, where C is the sensor's slope in what the filter estimates.
    dx = task.state_dim
    in_filter = first_parameter + np.searchsorted(uncertain, uncertain_parameters(task, tuning))
    loads = tuning.load_directions.shape[1]
    seen = np.pad(sensor[:, np.r_[:dx, in_filter]], ((0, 0), (0, loads)))
    sensor_var = controller.receding.estimator.bank.sensor_var[:, 0]
    correlations, deviations = unit_diagonal(seen @ covariance @ seen.T + np.diag(sensor_var))
    cross_covariance = covariance @ seen.T / deviations
    gain = cross_covariance @ np.linalg.pinv(correlations, hermitian=True) / deviations
    gain = np.delete(gain, slice(dx, len(gain) - loads), axis=0)
    return LinearStep(point, dynamics, sensor, rows, gain, deviations)
