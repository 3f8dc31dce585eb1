"""The controller that `MPC` makes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.mpc.plan import ControlPlan, plan_of
from gym_taskexp.control.mpc.receding import RecedingHorizon
from gym_taskexp.control.mpc.tuning import Tuning
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course
from gym_taskexp.trajopt.sqp.solver import SolverEffort
from gym_taskexp.trajopt.sqp.transcription import numbers_a_stage

_TOLERANCE = 0.15
_ITERATIONS = 30
_LONGEST_TAIL = 1_000
# The episodes of a score may go through the solver's arrays this many times over: a few seconds.
_NUMBERS_A_SCORE = 6e7
_FEWEST_ROLLOUTS = 16
_MOST_ROLLOUTS = 1_024


class PredictiveController(Controller):
    """At each step it filters the readings, plans ahead within the limits, and gives one input.

    `MPC` makes it. After a call, `plan` has what it estimated and planned.

    Args:
        task: The problem.
        tuning: Its model, its margins, and the rest of its `parameters`.
        horizon: As `MPC` has it.
        tolerance: The solver's, as a share of how far the signals move.
    """

    has_filter = True
    format_version = 3
    plans_in_service = True

    def __init__(
        self,
        task: ControlProblem,
        tuning: Tuning,
        horizon: int | None,
        tolerance: float = _TOLERANCE,
    ) -> None:
        super().__init__(task, tuning.flat)
        self.tuning = tuning
        self.horizon = horizon
        self.tolerance = tolerance
        self.first_memory = self.receding.first_memory
        mean_look_ahead = horizon or task.horizon / 2
        numbers = task.horizon * (mean_look_ahead + 10) * numbers_a_stage(task)
        rollouts = np.clip(_NUMBERS_A_SCORE / numbers, _FEWEST_ROLLOUTS, _MOST_ROLLOUTS)
        self.affordable_rollouts = int(rollouts)

    @cached_property
    def receding(self) -> RecedingHorizon:
        """The arrays that a step works in. They carry nothing from one call to the next."""
        return RecedingHorizon(self.task, self.tuning)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "receding"}

    def retuned(self, **parts: Array) -> PredictiveController:
        """The same controller with other values for some parts of its `tuning`."""
        tuning = self.tuning._replace(**parts)
        return PredictiveController(self.task, tuning, self.horizon, self.tolerance)

    def act(self, outputs: Array, memory: Array, h: int, course: Course) -> tuple[Array, Array]:
        """As for any controller. The memory holds the filter and the plan."""
        episode = self.task.horizon
        if self.horizon is None and h < episode:
            steps = episode - h
            tail = 0
        else:
            steps = self.horizon or episode
            tail = min(episode, _LONGEST_TAIL)
        effort = SolverEffort(steps + 1, self.tolerance, _ITERATIONS, tail)
        return self.receding.step(outputs, memory, h, self._schedule(course, h), effort)

    @property
    def plan(self) -> ControlPlan:
        """What the latest call estimated and planned. After `batch`, it is the first rig's."""
        call = self.last_call
        if call is None or self.failure:
            reason = "is only a stand-in" if self.failure else "has not been called yet"
            raise InputError(
                f"the controller {reason}, so it has no plan: call a working one first"
            )
        schedule = self._schedule(call.course, call.step)
        return plan_of(self.receding, self.tuning, call.memory[:, 0], call.step, schedule)

    @property
    def margins(self) -> dict[str, Array]:
        """For each limit, how far the controller keeps from it at the steps 0 … H, and later."""
        names = np.array(self.task.constraint_rows.names)
        margins = self.tuning.margins
        return {name: margins[:, names == name].max(axis=1) for name in names.tolist()}

    def describe(self) -> dict[str, Any]:
        """Its model and its margins. To run it takes this library, and the task's own code."""
        tuning = self.tuning
        names = self.task.dynamics.parameter_names
        return {
            "law": "nonlinear model predictive control: load it with gym_taskexp.load_controller",
            "look_ahead": self.horizon,
            "model": {
                "parameters": dict(zip(names, tuning.theta.tolist(), strict=True)),
                "noise_var": tuning.noise_var,
                "sensor_var": tuning.sensor_var,
            },
            "filter": "second-order divided differences",
            "largest_margins": {name: each.max() for name, each in self.margins.items()},
        }

    def _schedule(self, course: Course, h: int) -> Array:
        dynamics = self.task.dynamics
        if course is self.task.course or not self.task.exogenous_names:
            return dynamics.schedule_from(h)
        return dynamics.schedule_along(course, h, len(self.tuning.first_states))
