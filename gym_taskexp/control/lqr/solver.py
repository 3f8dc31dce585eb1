"""Finite-horizon LQR with an affine term, on a Kalman filter where one is needed.

    minimise  E Σₕ zₕᵀ Wₕ zₕ   subject to  s' = D z + w  and  y = C s + v

`control.linear` puts the task in that form. The answer is u = Kₕ ŝ, where the Riccati recursion
gives the gains K, and the filter gives the estimate ŝ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.linear.closed_loop import LinearLoop
from gym_taskexp.control.linear.controllers import (
    AffineController,
    FilteredController,
    LinearLaw,
    needs_filter,
)
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace
from gym_taskexp.control.lqr.averaging import least_mean_gains
from gym_taskexp.control.lqr.kalman import kalman_gains
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.riccati import RiccatiSolution, solve_accurately
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable


def controller_type(task: ControlProblem) -> type[AffineController | FilteredController]:
    return FilteredController if needs_filter(task) else AffineController


def riccati_solution(linearisation: Linearisation) -> RiccatiSolution | None:
    return solve_accurately(linearisation.system.dynamics, linearisation.coordinates.weights)


def optimal_controller(linearisation: Linearisation, models: Sequence[Model]) -> Controller:
    """The controller for `models`, of which `linearisation` is the first."""
    task = linearisation.task
    kind = controller_type(task)

    def stand_in(reason: str) -> Controller:
        return kind(task, np.zeros(kind.parameter_shape(task))).failed(reason)

    dynamics, sensor = linearisation.system
    if not np.isfinite(sensor).all() or np.isnan(dynamics).any():
        return stand_in("the model has no finite slope where it is linearised")
    solution = riccati_solution(linearisation)
    if solution is None:
        return stand_in("the Riccati recursion overflows or has no minimum")
    with np.errstate(all="ignore"):
        parameters = kind.parameters_of(_law(linearisation, solution.gains, models))
    if not np.isfinite(parameters).all():
        return stand_in("the Kalman filter overflows")
    return kind(task, parameters)


def _law(linearisation: Linearisation, gains: Array, models: Sequence[Model]) -> LinearLaw:
    """The law in the task's own coordinates, from the first model's Riccati gains."""
    task = linearisation.task
    coordinates = linearisation.coordinates
    law = LinearLaw.unfiltered(gains)
    if needs_filter(task):
        law = LinearLaw(  # the law's estimate has no row for the 1 in s
            gains=gains,
            filter_gains=kalman_gains(linearisation, models[0]).gains[:, :-1],
            dynamics=linearisation.system.dynamics[:-1],
            sensor=linearisation.system.sensor,
            start=coordinates.start_mean[:-1],
        )
    if len(models) > 1:
        models = models[: affordable(len(models), 4 * coordinates.weights.size, least=2)]
        systems = StateSpace.stack([linearisation.system_at(m.parameters) for m in models])
        loop = LinearLoop(coordinates, systems, models, law, task.dynamics.is_state_measured)
        law = law._replace(gains=least_mean_gains(loop))
    return law.measured_from(-coordinates.state_centre, -coordinates.input_centre)
