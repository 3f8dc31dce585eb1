"""LQR's controller, which knows its model, and so can leave the episode that it was made for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.controllers import (
    LawStep,
    LinearController,
    LinearLaw,
    affine,
    predicted,
)
from gym_taskexp.control.linear.state_space import at_step
from gym_taskexp.control.lqr.description import describe_regulator
from gym_taskexp.control.lqr.kalman import filter_step
from gym_taskexp.control.lqr.regulator import PlannedLaw, Regulator
from gym_taskexp.control.service import Call, check_rigs
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course


class Estimate(NamedTuple):
    """What a call leaves for the next, with one column a rig.

    mean: x̂, after the readings.
    inputs: u, within the bounds.
    dynamics: the matrix that takes [x̂, 1, u] to the next step.
    covariance: P at the next step (n × n × rigs), or None while it is that of the usual episode.
    """

    mean: Array
    inputs: Array
    dynamics: Array
    covariance: Array | None


class LQRController(LinearController):
    """It follows `law` on the regulator's usual course, and plans again off it or past its end."""

    def __init__(
        self, task: ControlProblem, parameters: Array, law: LinearLaw, regulator: Regulator
    ) -> None:
        super().__init__(task, parameters, law, is_filtered=regulator.has_filter)
        self.course = regulator.task.course
        self.regulator = regulator
        self._usual_plan = PlannedLaw(self.course, 0, task.horizon, law)
        self._latest_plan = self._usual_plan

    def step_of(self, h: int, course: Course) -> LawStep:
        if self._usual_plan.serves(course, h):
            return self.law.at(h)
        if not self._latest_plan.serves(course, h):
            self._latest_plan = self.regulator.plan(course, h)
        plan = self._latest_plan
        return plan.law.at(h - plan.first)._replace(filter_gain=at_step(self.law.filter_gains, h))

    def serve(
        self, readings: Array, last: Call | None, h: int, course: Course
    ) -> tuple[Array, Call]:
        step = self.step_of(h, course)
        if self.has_filter or np.isnan(readings).any():
            mean, covariance = self._filtered(readings, last, h, course, step)
        else:
            mean = readings
            covariance = None
        inputs = self.task.limits.clip(affine(step.gain, mean).T).T
        estimate = Estimate(mean, inputs, step.dynamics, covariance)
        return inputs.copy(), Call(h, course, readings, estimate)

    def describe(self) -> dict[str, Any]:
        return describe_regulator(self.regulator, super().describe())

    def _filtered(
        self, readings: Array, last: Call | None, h: int, course: Course, step: LawStep
    ) -> tuple[Array, Array | None]:
        """The `mean` and the `covariance` of this step's `Estimate`."""
        prediction = self._prediction(last, h, course, readings.shape[1])
        errors = readings - affine(step.sensor, prediction)
        innovations = wrapped(errors.T, self.task.dynamics.periods).T
        covariance = None if last is None else last.memory.covariance
        if covariance is None:
            if self._has_usual_filter(h, course) and not np.isnan(readings).any():
                return prediction + step.filter_gain @ innovations, None
            covariance = at_step(self.regulator.kalman.covariances, h)[:-1, :-1, None]
        correction, covariance = filter_step(self.regulator.filter, step, covariance, innovations)
        return prediction + correction, covariance

    def _has_usual_filter(self, h: int, course: Course) -> bool:
        task = self.task
        return h < task.horizon and (course is self.course or not task.dynamics.signals_read)

    def _prediction(self, last: Call | None, h: int, course: Course, rigs: int) -> Array:
        """x̂ before the readings of step h."""
        if last is None:
            return np.repeat(self.law.start[:, None], rigs, axis=1)
        mean, inputs, dynamics, _ = last.memory
        check_rigs(mean.shape[1], rigs)
        if self.task.dynamics.layout.has_ramps and (course.at(h) != last.course.at(h)).any():
            # An interpolated signal went to the value that is told now, and not to its forecast.
            ends = np.array([last.course.at(last.step), course.at(h)])
            schedule = self.task.dynamics.schedule_along(Course(course.names, ends), 0, 1)
            law = self.regulator.law(self.law.gains[:1], self.regulator.system_along(schedule))
            dynamics = self.regulator.in_task_coordinates(law).dynamics[0]
        return predicted(dynamics, mean, inputs)
