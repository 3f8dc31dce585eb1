"""One model's linear-quadratic problem, solved for any course of the signals and from any step.

    minimise  E Σₕ zₕᵀ Wₕ zₕ   subject to  s' = Dₕ z + w  and  y = Cₕ s + v

`control.linear` puts the task in that form. The answer is u = Kₕ ŝ, where the Riccati recursion
gives the gains K, and the filter gives the estimate ŝ. The sum ends with the episode. Past that, or
if the gains are to be steady, it never ends, and the last of the signals and of the costs holds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.linear.controllers import LinearLaw, needs_filter
from gym_taskexp.control.linear.coordinates import with_free_memory
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace, over_steps
from gym_taskexp.control.linear.steady import steady_value, with_cost_to_go
from gym_taskexp.control.lqr.kalman import FilterModel, KalmanGains, filter_model, kalman_gains
from gym_taskexp.control.lqr.loads import Loads
from gym_taskexp.control.structure import Stages, cost_stages, model_schedule, weights_at
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.riccati import RiccatiSolution, solve_accurately, solve_quickly
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course
from gym_taskexp.sizes import MAX_NUMBERS

_LONGEST_PREVIEW = 2048  # steps, or two horizons if that is more


class PlannedLaw(NamedTuple):
    """The optimal law along `course`, from step `first` until `end`. Its last step holds."""

    course: Course
    first: int
    end: float
    law: LinearLaw

    def serves(self, course: Course, h: int) -> bool:
        if not self.first <= h < self.end:
            return False
        if course is self.course or not self.course.names:
            return True
        count = max(_steps_known(course, h), _steps_known(self.course, h))
        return np.array_equal(course.window(h, count), self.course.window(h, count))


@dataclass(frozen=True, eq=False)
class Regulator:
    """`linearisation` is that of `model`, and the options are those of `LQR`."""

    linearisation: Linearisation
    model: Model
    steady: bool = False
    offset_free: bool = False

    @property
    def task(self) -> ControlProblem:
        return self.linearisation.task

    @property
    def has_filter(self) -> bool:
        """Whether the law needs one even when no reading is missing."""
        return self.offset_free or needs_filter(self.task)

    @cached_property
    def filter(self) -> FilterModel:
        plain = filter_model(self.linearisation, self.model)
        return plain if self._loads is None else self._loads.in_filter(plain)

    @cached_property
    def kalman(self) -> KalmanGains:
        """The filter of an episode on the usual course, with every reading there."""
        return kalman_gains(self.filter, self.task.horizon)

    @cached_property
    def state_centre(self) -> Array:
        """What the estimate is measured from in s."""
        loads = self.task.output_dim * self.offset_free
        return np.pad(self.linearisation.coordinates.state_centre, (0, loads))

    def near(self, model: Model) -> Regulator:
        """That of a similar model."""
        return replace(self, linearisation=self.linearisation.near(model.parameters), model=model)

    def episode(self) -> RiccatiSolution | None:
        """The solution from step 0 on the usual course, or None if there is no minimum."""
        if self.steady:
            return self._solve(self.task.course, 0)[1]
        weights = self._with_loads(self.linearisation.coordinates.weights)
        return solve_accurately(self.filter.system.dynamics, weights)

    def plan(self, course: Course, first: int) -> PlannedLaw:
        """Raise `InputError` if these signals leave the problem without a solution."""
        system, solution = self._solve(course, first)
        if solution is None:
            raise InputError(
                f"from h = {first} on, the cost has no minimum, or the model no finite value: give "
                "exogenous signals at which the model holds and every input costs something"
            )
        count = self._preview(course, first)
        if self._ends_with_episode(first):
            end: float = self.task.horizon
        else:
            end = math.inf if count >= _steps_known(course, first) else first + count // 2
        return PlannedLaw(
            course, first, end, self.in_task_coordinates(self.law(solution.gains, system))
        )

    def law(self, gains: Array, system: StateSpace) -> LinearLaw:
        """The law of `gains` on s, whose estimate has no row for the 1."""
        if self.has_filter:
            filter_gains = self.kalman.gains[:, :-1]
        else:
            filter_gains = over_steps(np.eye(self.task.state_dim)[None], self.task.horizon)
        return LinearLaw(
            gains=gains,
            filter_gains=filter_gains,
            dynamics=system.dynamics[:, :-1],
            sensor=system.sensor,
            start=self.filter.start_mean[:-1],
        )

    def in_task_coordinates(self, law: LinearLaw) -> LinearLaw:
        return law.measured_from(-self.state_centre, -self.linearisation.coordinates.input_centre)

    def system_along(self, schedule: Array) -> StateSpace:
        """At each row of a table."""
        linearisation = self.linearisation
        if not self.task.dynamics.signals_read:
            return self.filter.system
        system = linearisation.system_along(schedule, linearisation.theta)
        return system if self._loads is None else self._loads.in_system(system)

    def weights_at(self, stages: Stages) -> Array | None:
        """W at each of `stages`, or None if the cost is not quadratic there."""
        task = self.task
        coordinates = self.linearisation.coordinates
        if not task.batch_cost.signals:
            return self._with_loads(coordinates.weights[stages.steps])
        centre = np.append(coordinates.centre[: task.state_dim], coordinates.input_centre)
        weights = weights_at(task, centre, stages)
        return None if weights is None else self._with_loads(with_free_memory(task, weights))

    def _solve(self, course: Course, first: int) -> tuple[StateSpace, RiccatiSolution | None]:
        count = self._preview(course, first)
        system = self.system_along(model_schedule(self.task, course, first, count))
        weights = self.weights_at(cost_stages(self.task, course, first, count))
        if weights is None:
            raise InputError(
                f"from h = {first} on, the cost is not a finite quadratic in x and u: "
                "for LQR, give exogenous signals at which it is"
            )
        if self._ends_with_episode(first):
            return system, solve_quickly(system.dynamics, over_steps(weights, count))
        value = steady_value(system.dynamics[-1], weights[-1])
        if value is None:
            return system, None
        weights = over_steps(weights, max(len(weights), len(system.dynamics)))
        weights = with_cost_to_go(weights, system.dynamics[-1], value)
        return system, solve_quickly(system.dynamics, weights)

    def _ends_with_episode(self, first: int) -> bool:
        return first < self.task.horizon and not self.steady

    def _preview(self, course: Course, first: int) -> int:
        """How many steps are solved one by one."""
        horizon = self.task.horizon
        if self._ends_with_episode(first):
            return horizon - first
        in_memory = MAX_NUMBERS // self.filter.system.dynamics.shape[-1] ** 2
        longest = max(2 * horizon, min(_LONGEST_PREVIEW, in_memory))
        timed_steps = (horizon - first) * self.task.batch_cost.is_timed
        return min(max(_steps_known(course, first), timed_steps), longest)

    @cached_property
    def _loads(self) -> Loads | None:
        if not self.offset_free:
            return None
        return Loads.of(self.linearisation, filter_model(self.linearisation, self.model))

    def _with_loads(self, weights: Array) -> Array:
        return weights if self._loads is None else self._loads.in_weights(weights)


def _steps_known(course: Course, first: int) -> int:
    """From `first` up to and with the step whose values hold."""
    return max(course.first_step + len(course.values) - first, 1)
