"""Controllers that are affine in the state, or in a Kalman filter's estimate of it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, float_array
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.structure import quadratic_cost, recentred
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course


class LawStep(NamedTuple):
    """The matrices of one step of a `LinearLaw`."""

    gain: Array
    filter_gain: Array
    dynamics: Array
    sensor: Array


class LinearLaw(NamedTuple):
    """Feedback on an estimate x̂ of the full state, which begins at `start`. At step h:

    x̂ ← x̂ + filter_gains[h] (y − sensor[h] [x̂, 1])
    u = gains[h] [x̂, 1]
    x̂ ← dynamics[h] [x̂, 1, u]

    The last matrix of each holds, so a system that never changes has just one.
    """

    gains: Array
    filter_gains: Array
    dynamics: Array
    sensor: Array
    start: Array

    @classmethod
    def unfiltered(cls, gains: Array) -> LinearLaw:
        """The law that takes the readings for the state."""
        horizon, du, width = gains.shape
        size = width - 1
        return cls(
            gains=gains,
            filter_gains=np.broadcast_to(np.eye(size), (horizon, size, size)),
            dynamics=np.zeros((1, size, width + du)),
            sensor=np.eye(size, width)[None],
            start=np.zeros(size),
        )

    def at(self, h: int) -> LawStep:
        return LawStep(*[matrices[min(h, len(matrices) - 1)] for matrices in self[:-1]])

    def measured_from(self, state_centre: Array, input_centre: Array) -> LinearLaw:
        """The same law, on x̂ and u less these centres."""
        one = len(self.start)
        gains = recentred(self.gains, state_centre, one)
        gains[:, :, one] -= input_centre
        dynamics = recentred(self.dynamics, np.append(state_centre, input_centre), one)
        dynamics[:, :, one] -= state_centre
        sensor = recentred(self.sensor, state_centre, one)
        return LinearLaw(gains, self.filter_gains, dynamics, sensor, self.start - state_centre)


def needs_filter(task: ControlProblem) -> bool:
    """Whether the readings are anything but the full state."""
    dynamics = task.dynamics
    has_memory = dynamics.layout.memory_dim > 0
    return has_memory or bool(dynamics.periods.any()) or not dynamics.is_state_measured


class LinearController(Controller):
    """Follows a `LinearLaw`. If it `is_filtered`, it remembers x̂ as predicted. If not, x̂ is y."""

    def __init__(
        self, task: ControlProblem, parameters: Array, law: LinearLaw, is_filtered: bool
    ) -> None:
        super().__init__(task, parameters)
        self.law = law
        self.course = task.course  # that the law is for
        self.has_filter = is_filtered
        if is_filtered:
            self.first_memory = law.start

    @property
    def is_open_loop(self) -> bool:
        return not (self.failure or self.law.filter_gains.any())

    def step_of(self, h: int, course: Course) -> LawStep:
        """Past the horizon, the gains are those of the table that are nearest to steady ones."""
        step = self.law.at(h)
        return step if h < self.task.horizon else step._replace(gain=self._steadiest_gain)

    def act(self, outputs: Array, memory: Array, h: int, course: Course) -> tuple[Array, Array]:
        step = self.step_of(h, course)
        if not self.has_filter:
            return affine(step.gain, outputs), memory
        errors = outputs - affine(step.sensor, memory)
        errors[np.isnan(outputs)] = 0.0
        estimates = memory + step.filter_gain @ wrapped(errors.T, self.task.dynamics.periods).T
        inputs = self.task.limits.clip(affine(step.gain, estimates).T).T
        return inputs, predicted(step.dynamics, estimates, inputs)

    def describe(self) -> dict[str, Any]:
        law = self.law
        gains = {"gain": law.gains[:, :, :-1].tolist(), "offset": law.gains[:, :, -1].tolist()}
        if not self.has_filter:
            return {"law": "u = gain[h] @ x + offset[h]", **gains}
        size = len(law.start)
        parts = {
            "start": law.start,
            "L": law.filter_gains,
            "C": law.sensor[0, :, :size],
            "d": law.sensor[0, :, size],
            "A": law.dynamics[0, :, :size],
            "B": law.dynamics[0, :, size + 1 :],
            "c": law.dynamics[0, :, size],
        }
        return {
            "law": "x += L[h] @ wrap(y - C @ x - d); u = clip(gain[h] @ x + offset[h]); "
            "x = A @ x + B @ u + c",
            **gains,
            "filter": {name: part.tolist() for name, part in parts.items()},
        }

    @cached_property
    def _steadiest_gain(self) -> Array:
        """That of the first step from which the cost stays the same, but for a terminal one."""
        horizon = self.task.horizon
        cost = quadratic_cost(self.task)
        running = np.zeros((0, 1, 1)) if cost is None else cost.weights[:-1]
        changes = np.flatnonzero((running[1:] != running[:-1]).any(axis=(1, 2)))
        first = changes.max(initial=-1) + 1
        if horizon - first < horizon / 4:
            raise InputError(
                f"this controller was rebuilt without its model, and its gains end at h = "
                f"{horizon - 1}: to run on, make it again with task.synthesise(parameters)"
            )
        return np.asarray(self.law.gains[first])


class AffineController(LinearController):
    """u = K[h] y + k[h], with `parameters[h]` = [K | k]."""

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        gains = float_array("the parameters", parameters)
        if gains.shape != self.parameter_shape(task):
            raise InputError(
                f"the parameters have shape {gains.shape}: give gains of shape "
                f"{self.parameter_shape(task)}, which is [K | k] for each step"
            )
        super().__init__(task, gains, LinearLaw.unfiltered(gains), is_filtered=False)

    @staticmethod
    def parameter_shape(task: ControlProblem) -> tuple[int, ...]:
        return task.horizon, task.input_dim, task.output_dim + 1

    @staticmethod
    def parameters_of(law: LinearLaw) -> Array:
        return law.gains


class FilteredController(LinearController):
    """The law of a system that never changes, whose parts follow each other in `parameters`."""

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        values = float_array("the parameters", parameters)
        shapes = _law_shapes(task)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if values.shape != (ends[-1],):
            raise InputError(
                f"the parameters have shape {values.shape}: give the {ends[-1]:,} of "
                "one of this task's controllers, which hold its filter too"
            )
        law = LinearLaw(*map(np.reshape, np.split(values, ends[:-1]), shapes))
        super().__init__(task, values, law, is_filtered=True)

    @staticmethod
    def parameter_shape(task: ControlProblem) -> tuple[int, ...]:
        return (sum(math.prod(shape) for shape in _law_shapes(task)),)

    @staticmethod
    def parameters_of(law: LinearLaw) -> Array:
        return np.concatenate([part.ravel() for part in law])


def affine(matrix: Array, columns: Array) -> Array:
    """matrix [columns; 1]."""
    return matrix[:, :-1] @ columns + matrix[:, -1:]


def predicted(dynamics: Array, estimates: Array, inputs: Array) -> Array:
    """dynamics [x̂; 1; u]."""
    width = len(estimates) + 1
    return affine(dynamics[:, :width], estimates) + dynamics[:, width:] @ inputs


def _law_shapes(task: ControlProblem) -> list[tuple[int, ...]]:
    """The shapes of the parts of a `LinearLaw` for `task`, in order."""
    size = task.dynamics.layout.full_state_dim
    return [
        (task.horizon, task.input_dim, size + 1),
        (task.horizon, size, task.output_dim),
        (1, size, size + 1 + task.input_dim),
        (1, task.output_dim, size + 1),
        (size,),
    ]
