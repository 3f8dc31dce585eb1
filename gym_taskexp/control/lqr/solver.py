"""From a regulator to its controller, and between a controller and its `parameters`.

Under `LQR()`, a task without signals has as its parameters just the law of one episode. Any other
has each step's gains and then the model, from which all the rest follows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from gym_taskexp.checks import Array, finite_array, float_array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.linear.closed_loop import LinearLoop
from gym_taskexp.control.linear.controllers import (
    AffineController,
    FilteredController,
    LinearController,
    LinearLaw,
    needs_filter,
)
from gym_taskexp.control.linear.state_space import StateSpace, at_step
from gym_taskexp.control.linear.steady import with_cost_to_go
from gym_taskexp.control.lqr.averaging import least_mean_gains
from gym_taskexp.control.lqr.controller import LQRController
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.models.base import Model, variances
from gym_taskexp.numerics.riccati import RiccatiSolution
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable


def law_type(task: ControlProblem) -> type[AffineController | FilteredController]:
    """The controller that a law of one episode makes by itself."""
    return FilteredController if needs_filter(task) else AffineController


def has_model_in_parameters(task: ControlProblem, steady: bool, offset_free: bool) -> bool:
    return steady or offset_free or bool(task.exogenous_names)


def optimal_controller(regulator: Regulator, draws: Sequence[Model] = ()) -> Controller:
    """The regulator's controller, with the gains of least mean cost if there are `draws` too."""
    dynamics, sensor = regulator.linearisation.system
    if not np.isfinite(sensor).all() or np.isnan(dynamics).any():
        return _stand_in(regulator, "the model has no finite slope where it is linearised")
    with np.errstate(all="ignore"):
        solution = regulator.episode() if np.isfinite(dynamics).all() else None
        if solution is None:
            return _stand_in(regulator, "the Riccati recursion overflows or has no minimum")
        gains = solution.gains.take(np.arange(regulator.task.horizon), axis=0, mode="clip")
        law = regulator.law(gains, regulator.filter.system)
        # Gains that suited the draws better would no longer cancel a load.
        if draws and not regulator.offset_free:
            law = law._replace(gains=_averaged_gains(regulator, law, solution, draws))
        return _controller(regulator, regulator.in_task_coordinates(law))


def rebuilt_controller(
    task: ControlProblem,
    parameters: Array,
    offset_free: bool,
    regulator_of: Callable[[Model], Regulator],
) -> Controller:
    """From parameters that have the model in them."""
    shapes = _shapes(task, offset_free)
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    values = finite_array("the parameters", float_array("the parameters", parameters), (ends[-1],))
    gains, theta, noise_var, sensor_var = map(np.reshape, np.split(values, ends[:-1]), shapes)
    noise_var = variances("the parameters' noise_var", noise_var, task.state_dim)
    sensor_var = variances("the parameters' sensor_var", sensor_var, task.output_dim)
    regulator = regulator_of(Model(theta, noise_var, sensor_var))
    return controller_with_gains(regulator, gains)


def controller_with_gains(regulator: Regulator, gains: Array) -> Controller:
    """`gains` are an episode's, in the task's own coordinates."""
    if not all(np.isfinite(part).all() for part in regulator.linearisation.system):
        return _stand_in(regulator, "the model has no finite slope where it is linearised")
    with np.errstate(all="ignore"):
        law = regulator.in_task_coordinates(regulator.law(gains, regulator.filter.system))
    return _controller(regulator, law._replace(gains=gains))


def _controller(regulator: Regulator, law: LinearLaw) -> Controller:
    task = regulator.task
    if not all(np.isfinite(part).all() for part in law):
        return _stand_in(regulator, "the Kalman filter overflows")
    if not has_model_in_parameters(task, regulator.steady, regulator.offset_free):
        return LQRController(regulator, law, law_type(task).parameters_of(law))
    model = regulator.model
    sensor_var = model.sensor_var + np.zeros(task.output_dim)
    parts = law.gains.ravel(), model.parameters.ravel(), model.noise_var, sensor_var
    return LQRController(regulator, law, np.concatenate(parts))


def _stand_in(regulator: Regulator, reason: str) -> Controller:
    task = regulator.task
    if not has_model_in_parameters(task, regulator.steady, regulator.offset_free):
        kind = law_type(task)
        return kind(task, np.zeros(kind.parameter_shape(task))).failed(reason)
    count = sum(math.prod(shape) for shape in _shapes(task, regulator.offset_free))
    law = LinearLaw.unfiltered(np.zeros(AffineController.parameter_shape(task)))
    return LinearController(task, np.zeros(count), law, is_filtered=False).failed(reason)


def _shapes(task: ControlProblem, offset_free: bool) -> list[tuple[int, ...]]:
    """Of the gains, θ, the variances of w, and those of v."""
    estimated = task.dynamics.layout.full_state_dim + task.output_dim * offset_free
    gains = task.horizon, task.input_dim, estimated + 1
    return [gains, task.shape, (task.state_dim,), (task.output_dim,)]


def _averaged_gains(
    regulator: Regulator, law: LinearLaw, solution: RiccatiSolution, draws: Sequence[Model]
) -> Array:
    task = regulator.task
    linearisation = regulator.linearisation
    coordinates = linearisation.coordinates
    if regulator.steady:  # or the averaged gains would let up near the end again
        last_dynamics = at_step(linearisation.system.dynamics, task.horizon - 1)
        value = at_step(solution.values[:-1], task.horizon)
        weights = with_cost_to_go(coordinates.weights, last_dynamics, value)
        coordinates = coordinates._replace(weights=weights)
    models = [regulator.model, *draws]
    models = models[: affordable(len(models), 4 * coordinates.weights.size, least=2)]
    systems = [linearisation.system_along(linearisation.schedule, m.parameters) for m in models]
    sees_state = task.dynamics.is_state_measured
    return least_mean_gains(
        LinearLoop(coordinates, StateSpace.stack(systems), models, law, sees_state)
    )
