"""What the planners' policies share: a plan for the episode, which they revise as it goes."""

from __future__ import annotations

import math
from abc import abstractmethod
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.constrained import ConstrainedObjective
from agents.running.episode import PlannedPolicy
from gym_taskexp.checks import Array, InputError, brief, float_array, whole_number
from gym_taskexp.signals import Course
from gym_taskexp.trajopt.feasible_set import FeasibleSet
from gym_taskexp.trajopt.input_projection import project_inputs


class RecedingHorizonPolicy(PlannedPolicy):
    """Revises `plan` (H × du) at each step, and plays that step's row. A subclass has `revise`.

    The rows before the step count as the inputs that were applied.
    """

    def __init__(self, objective: PlanObjective, rng: np.random.Generator) -> None:
        self.objective = objective
        self.task = objective.task
        self.rng = rng
        self.plan = np.tile(self.task.limits.rest, (self.task.horizon, 1))
        self._course = self.task.course

    @abstractmethod
    def revise(self, outputs: Array, step: int, energy: float) -> None:
        """Bring the plan from `step` on up to date. The arguments have been checked."""

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        if type(step) is not int or not 0 <= step < self.task.horizon:
            step = whole_number("step", step, 0, self.task.horizon - 1)
        self.revise(self._checked_outputs(outputs), step, _checked_energy(energy))
        return self.plan[step].copy()

    def follow(self, course: Course) -> None:
        steps = self.task.horizon + 1
        if not np.array_equal(course.window(0, steps), self._course.window(0, steps)):
            self._course = course
            self.objective.follow(course)
            self.outdate_plan()

    def outdate_plan(self) -> None:
        """Note that the plan was made for another course. Most policies revise it at every step."""

    def prepare(self, outputs: Array, energy: float) -> None:
        self.plan_ahead(self._checked_outputs(outputs), _checked_energy(energy))

    def plan_ahead(self, outputs: Array, energy: float) -> None:
        """The work of `prepare`. If the first step is like any other, it only loads kernels."""
        plan = self.plan[:1, :, None].copy()
        project_inputs(plan, self.task.limits, 1.0, False)
        self.objective.see(outputs, self.plan[:0])
        self.objective.values(plan)

    def constrain_to(self, feasible_set: FeasibleSet) -> None:
        """Plan within `feasible_set`, which the caller keeps up to date."""
        if isinstance(self.objective, ConstrainedObjective):
            self.objective.feasible_set = feasible_set

    def record_applied(self, step: int, applied: Array) -> None:
        """Note the input that was applied at `step`, which need not be the planned one."""
        self.plan[step] = applied

    def _checked_outputs(self, outputs: ArrayLike) -> Array:
        """A fresh array of the shape that kernels expect. A missing reading is NaN."""
        readings = float_array("outputs", outputs)
        if readings.size != self.task.output_dim or readings.ndim > 1:
            raise InputError(
                f"outputs has shape {readings.shape}: give the task's {self.task.output_dim}"
            )
        return readings.reshape(-1)


def _checked_energy(energy: float) -> float:
    """Rounding may take a caller's own account of the energy just below zero."""
    is_number = type(energy) is float or isinstance(energy, Real)
    if not is_number or math.isnan(energy):
        raise InputError(f"energy is {brief(energy)}: give the energy left, or inf")
    return max(float(energy), 0.0)
