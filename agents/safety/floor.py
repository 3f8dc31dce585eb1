"""The floor under any controller's cost: the best open-loop cost within the limits, noise aside."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import record, rollout_outcomes
from gym_taskexp.control.evaluation.scenarios import Scenarios
from gym_taskexp.control.linear.linearisation import linearise
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.control.lqr.requirements import check_sizes, check_structure
from gym_taskexp.control.lqr.solver import optimal_controller
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS
from gym_taskexp.trajopt.open_loop import best_open_loop
from gym_taskexp.trajopt.sqp.transcription import numbers_a_stage

_HARDLY = 0.01  # Costs that differ by less than this share count as one.


class CalmEpisode(NamedTuple):
    """A controller's episode without noise. Its limits include `max_change`."""

    cost: float
    inputs: Array
    keeps_limits: bool


class Floor(NamedTuple):
    """`cost` is None if no plan was found within the limits, or the episode is too long."""

    cost: float | None
    is_closed_form: bool = False
    is_infeasible: bool = False


def calm_episode(
    task: ControlProblem, controller: Controller, model: Model, start: Array | None = None
) -> CalmEpisode:
    """From `start`, or else the mean one."""
    start = task.dynamics.start_moments[0] if start is None else start
    no_noise = np.zeros((task.horizon, task.state_dim, 1))
    scenario = Scenarios(start[:, None], no_noise, no_noise[:, :0])
    costs, is_broken = rollout_outcomes(task, model.parameters, controller, scenario)
    points, _ = record(task, model.parameters, controller, scenario)
    inputs = points[:, task.dynamics.layout.input, 0]
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(inputs, axis=0, prepend=task.limits.rest[None]))
    keeps_limits = not is_broken.any() and bool((changes <= task.changes * (1 + 1e-9)).all())
    return CalmEpisode(float(costs[0]), inputs, keeps_limits)


def floor_of(
    task: ControlProblem, model: Model, known: CalmEpisode, start: Array | None = None
) -> Floor:
    """From `start`, or else the mean one. One search begins at a `known` episode."""
    cost = _unconstrained_optimum(task, model) if start is None else None
    if cost is not None:
        return Floor(cost, is_closed_form=True)
    if task.horizon * numbers_a_stage(task) > MAX_NUMBERS:
        return Floor(None)
    guess = known.inputs if known.cost < math.inf else None
    plan = best_open_loop(task, model.parameters, start, guess)
    if plan.cost == math.inf or not plan.keeps_limits:
        return Floor(None, is_infeasible=plan.cost < math.inf and not known.keeps_limits)
    if not (known.keeps_limits and known.cost < plan.cost):
        return Floor(plan.cost)
    # A search that ends well above where it began has failed, and shows nothing.
    tolerance = _HARDLY * max(abs(known.cost), plan.units.cost)
    return Floor(known.cost if plan.cost - known.cost <= tolerance else None)


def _unconstrained_optimum(task: ControlProblem, model: Model) -> float | None:
    """That of a linear-quadratic problem whose limits hardly bind. It needs no solver compiled."""
    linearisation = linearise(task, model.parameters)
    try:
        check_sizes(task)
        if not linearisation.is_exact:
            return None
        check_structure(linearisation)
    except InputError:
        return None
    regulator = Regulator(linearisation, model)
    optimum = optimal_controller(regulator)
    solution = None if optimum.failure else regulator.episode()
    if solution is None:
        return None
    cost, inputs, keeps_limits = calm_episode(task, optimum, model)
    if not (keeps_limits and cost < math.inf):
        return None
    if ((task.limits.low < inputs) & (inputs < task.limits.high)).all():
        return cost
    start = linearisation.coordinates.start_mean
    unclipped = float(start @ solution.values[0] @ start)
    return min(cost, unclipped) if math.isclose(cost, unclipped, rel_tol=_HARDLY) else None
