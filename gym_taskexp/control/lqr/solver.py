"""From a regulator to its controller, or to a stand-in that says why there is none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.linear.closed_loop import LinearLoop
from gym_taskexp.control.linear.controllers import AffineController, LinearController, LinearLaw
from gym_taskexp.control.linear.state_space import StateSpace, at_step
from gym_taskexp.control.linear.steady import with_cost_to_go
from gym_taskexp.control.lqr.averaging import least_mean_gains
from gym_taskexp.control.lqr.controller import LQRController
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.control.lqr.saved import SavedLQR, has_model_in_parameters, law_type
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.riccati import RiccatiSolution
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

_NO_SLOPE = "the model has no finite slope where it is linearised"


def optimal_controller(regulator: Regulator, draws: Sequence[Model] = ()) -> Controller:
    """The regulator's controller, with the gains of least mean cost if there are `draws` too."""
    dynamics, sensor = regulator.linearisation.system
    if not np.isfinite(sensor).all() or np.isnan(dynamics).any():
        return _stand_in(regulator, _NO_SLOPE)
    with np.errstate(all="ignore"):
        solution = regulator.episode() if np.isfinite(dynamics).all() else None
        if solution is None:
            return _stand_in(regulator, "the Riccati recursion overflows or has no minimum")
        gains = solution.gains.take(np.arange(regulator.task.horizon), axis=0, mode="clip")
        law = regulator.law(gains, regulator.filter.system)
        # Gains that suited the draws better would no longer cancel a load.
        if draws and not regulator.offset_free:
            law = law._replace(gains=_averaged_gains(regulator, law, solution, draws))
        return _controller(regulator.task, regulator, regulator.in_task_coordinates(law))


def controller_with_gains(task: ControlProblem, regulator: Regulator, gains: Array) -> Controller:
    """`gains` are an episode's, in the task's own coordinates, on the regulator's usual course."""
    if not all(np.isfinite(part).all() for part in regulator.linearisation.system):
        return _stand_in(regulator, _NO_SLOPE)
    with np.errstate(all="ignore"):
        law = regulator.in_task_coordinates(regulator.law(gains, regulator.filter.system))
    return _controller(task, regulator, law._replace(gains=gains))


def _controller(task: ControlProblem, regulator: Regulator, law: LinearLaw) -> Controller:
    if not all(np.isfinite(part).all() for part in law):
        return _stand_in(regulator, "the Kalman filter overflows")
    if has_model_in_parameters(task, regulator.steady, regulator.offset_free):
        parameters = SavedLQR(law.gains, regulator.model, regulator.task.course.values).parameters
    else:
        parameters = law_type(task).parameters_of(law)
    return LQRController(task, parameters, law, regulator)


def _stand_in(regulator: Regulator, reason: str) -> Controller:
    task = regulator.task
    if not has_model_in_parameters(task, regulator.steady, regulator.offset_free):
        kind = law_type(task)
        return kind(task, np.zeros(kind.parameter_shape(task))).failed(reason)
    parameters = SavedLQR.of_zeros(task, regulator.offset_free).parameters
    law = LinearLaw.unfiltered(np.zeros(AffineController.parameter_shape(task)))
    return LinearController(task, parameters, law, is_filtered=False).failed(reason)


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
