"""The expected cost of a controller without sampling, where the problem allows it.

An affine loop with a quadratic cost needs only its second moments. A loop with one state can have
its density carried on a grid. Both rest on probes, so both are checked on rollouts.
"""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.callables import AnyController, inputs_along
from gym_taskexp.control.evaluation.quadrature import cost_by_quadrature, has_grid
from gym_taskexp.control.evaluation.structure_check import (
    VisitedPoints,
    structure_violation,
    violation_at,
    visit,
)
from gym_taskexp.control.linear.closed_loop import CLEAR, LinearLoop, second_moments
from gym_taskexp.control.linear.controllers import LinearController, LinearLaw
from gym_taskexp.control.linear.coordinates import deviation_coordinates
from gym_taskexp.control.linear.linearisation import linearise
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import fits_affine, recentred, with_one
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

_PILOT_ROLLOUTS = 256


def exact_cost(
    task: ControlProblem, model: Model, controller: AnyController, rollouts: int = 64
) -> float | None:
    """The expected cost, inf if it overflows, or None if only Monte Carlo can tell.

    What the method assumes is checked on `rollouts` rollouts. Give as many as Monte Carlo would
    take in its place, since fewer may miss a zone that it would find.
    """
    if task.dynamics.periods.any():
        return None
    with np.errstate(all="ignore"):
        cost = _cost_by_moments(task, model, controller, rollouts)
        if cost is None and has_grid(task, model):
            cost = cost_by_quadrature(task, model, controller, rollouts)
    return cost if cost is None or math.isfinite(cost) else math.inf


def _cost_by_moments(
    task: ControlProblem, model: Model, controller: AnyController, rollouts: int
) -> float | None:
    if task.horizon * (task.dynamics.layout.rows + 1) ** 2 > MAX_NUMBERS:
        return None
    linearisation = linearise(task, model.parameters)
    if deviation_coordinates(task) is None or not linearisation.is_exact:
        return None

    if isinstance(controller, LinearController) and _follows_its_law(task, controller):
        cost = linear_cost(linearisation, model, controller)
        if cost is None or structure_violation(task, model, controller, rollouts, linearisation):
            return None
        return cost

    if task.limits.is_bounded or len(getattr(controller, "first_memory", ())):
        return None
    # A few rollouts come first, since they rule out most controllers.
    visited = visit(task, model, controller, min(rollouts, _PILOT_ROLLOUTS))
    gains = _probed_gains(task, controller, visited.outputs)
    if not _fits_gains(task, gains, visited):
        return None
    if rollouts > _PILOT_ROLLOUTS:
        visited = visit(task, model, controller, rollouts)
    if not _fits_gains(task, gains, visited) or violation_at(linearisation, visited.points):
        return None
    return _law_cost(linearisation, model, LinearLaw.unfiltered(gains), has_filter=False)


def linear_cost(
    linearisation: Linearisation, model: Model, controller: LinearController, clear: float = CLEAR
) -> float | None:
    """The cost on the linearised model, or None if chance decides when an input clips.

    It does if an input's mean is within `clear` standard deviations of a bound.
    """
    return _law_cost(linearisation, model, controller.law, controller.has_filter, clear)


def _law_cost(
    linearisation: Linearisation,
    model: Model,
    law: LinearLaw,
    has_filter: bool,
    clear: float = CLEAR,
) -> float | None:
    task = linearisation.task
    coordinates = linearisation.coordinates
    reads_exactly = task.dynamics.reads_state and not np.any(model.sensor_var)
    sees_state = reads_exactly and not (has_filter or task.dynamics.layout.memory_dim)
    # The law's estimate may have another size than the state. Any centre serves for it then.
    estimate_centre = np.resize(coordinates.state_centre, len(law.start))
    law = law.measured_from(estimate_centre, coordinates.input_centre)
    if sees_state and not task.limits.is_bounded:
        dynamics = linearisation.system.dynamics
        moments = second_moments(dynamics, law.gains, coordinates.start_moment, model.noise_var)
        return float(sum(map(np.vdot, coordinates.weights, moments)))
    systems = StateSpace.stack([linearisation.system])
    loop = LinearLoop(coordinates, systems, [model], law, sees_state)
    low = task.limits.low - coordinates.input_centre
    high = task.limits.high - coordinates.input_centre
    return loop.cost_within(low, high, clear)


def _follows_its_law(task: ControlProblem, controller: LinearController) -> bool:
    """Whether that is all that it does on this task."""
    # Its own bounds act before the task's, and its filter relies on them.
    made_for = controller.task
    has_same_bounds = np.array_equal(made_for.limits, task.limits)
    has_same_course = np.array_equal(controller.course.values, task.course.values)
    is_alike = has_same_bounds and has_same_course and made_for.horizon == task.horizon
    return is_alike and not (controller.failure or made_for.dynamics.periods.any())


def _probed_gains(task: ControlProblem, controller: AnyController, outputs: Array) -> Array:
    """[K | k] at each step, supposing that the controller is affine in its reading.

    The secants are as long as the spread of the rollouts' `outputs`, whatever its units.
    """
    dy = task.output_dim
    centres = outputs[:, :, 0]
    lengths = np.maximum(np.ptp(outputs, axis=2), 1e-6 * np.abs(centres))
    default = typical_sizes(task)[:dy] if dy == task.state_dim else 1.0
    lengths = np.where(lengths > 0, lengths, default)
    # Each probe is a whole episode: one for each axis, and then the centre's.
    probes = centres[:, :, None] + np.eye(dy, dy + 1) * lengths[:, :, None]
    widths = np.einsum("hii->hi", probes[:, :, :dy]) - centres
    gains = inputs_along(task, controller, probes)
    gains[:, :, :dy] = (gains[:, :, :dy] - gains[:, :, dy:]) / widths[:, None]
    for h, centre in enumerate(centres):
        gains[h] = recentred(gains[h], -centre, dy)
    return gains


def _fits_gains(task: ControlProblem, gains: Array, visited: VisitedPoints) -> bool:
    """Whether `gains` give every input of the rollouts."""
    inputs = visited.points[:, task.dynamics.layout.input]
    return all(
        fits_affine(gains[h], with_one(visited.outputs[h], task.output_dim), inputs[h]).all()
        for h in range(task.horizon)
    )
