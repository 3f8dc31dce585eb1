"""Controllers that are affine in the state, or in a Kalman filter's estimate of it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.structure import recentred
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem


class LinearLaw(NamedTuple):
    """Feedback on an estimate x̂ of the full state, which begins at `start`. At step h:

    x̂ ← x̂ + filter_gains[h] (y − sensor [x̂, 1])
    u = gains[h] [x̂, 1]
    x̂ ← dynamics [x̂, 1, u]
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
            dynamics=np.zeros((size, width + du)),
            sensor=np.eye(size, width),
            start=np.zeros(size),
        )

    def measured_from(self, state_centre: Array, input_centre: Array) -> LinearLaw:
        """The same law, on x̂ and u less these centres."""
        one = len(self.start)
        gains = recentred(self.gains, state_centre, one)
        gains[:, :, one] -= input_centre
        dynamics = recentred(self.dynamics, np.append(state_centre, input_centre), one)
        dynamics[:, one] -= state_centre
        sensor = recentred(self.sensor, state_centre, one)
        return LinearLaw(gains, self.filter_gains, dynamics, sensor, self.start - state_centre)


def needs_filter(task: ControlProblem) -> bool:
    """Whether the readings are anything but the full state."""
    dynamics = task.dynamics
    has_memory = dynamics.layout.memory_dim > 0
    return has_memory or bool(dynamics.periods.any()) or not dynamics.is_state_measured


class AffineController(Controller):
    """u = K[h] y + k[h], with `parameters[h]` = [K | k]."""

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        super().__init__(task, parameters)
        if self.parameters.shape != self.parameter_shape(task):
            raise InputError(
                f"the parameters have shape {self.parameters.shape}: give gains of shape "
                f"{self.parameter_shape(task)}, which is [K | k] for each step"
            )

    @staticmethod
    def parameter_shape(task: ControlProblem) -> tuple[int, ...]:
        return task.horizon, task.input_dim, task.output_dim + 1

    @staticmethod
    def parameters_of(law: LinearLaw) -> Array:
        return law.gains

    @property
    def law(self) -> LinearLaw:
        return LinearLaw.unfiltered(self.parameters)

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return _affine(self.parameters[h], outputs), memory

    def describe(self) -> dict[str, Any]:
        return {"law": "u = gain[h] @ x + offset[h]", **_plain_gains(self.parameters)}


class FilteredController(Controller):
    """A `LinearLaw`, whose parts follow each other in `parameters`. It remembers x̂ as predicted."""

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        super().__init__(task, parameters)
        shapes = _law_shapes(task)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if self.parameters.shape != (ends[-1],):
            raise InputError(
                f"the parameters have shape {self.parameters.shape}: give the {ends[-1]:,} of "
                "one of this task's controllers, which hold its filter too"
            )
        parts = np.split(self.parameters, ends[:-1])
        self.law = LinearLaw(*map(np.reshape, parts, shapes))
        self.first_memory = self.law.start

    @staticmethod
    def parameter_shape(task: ControlProblem) -> tuple[int, ...]:
        return (sum(math.prod(shape) for shape in _law_shapes(task)),)

    @staticmethod
    def parameters_of(law: LinearLaw) -> Array:
        return np.concatenate([part.ravel() for part in law])

    @property
    def is_open_loop(self) -> bool:
        return not (self.failure or self.law.filter_gains.any())

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        law = self.law
        width = len(memory) + 1
        errors = outputs - _affine(law.sensor, memory)
        innovations = wrapped(errors.T, self.task.dynamics.periods).T
        estimates = memory + law.filter_gains[h] @ innovations
        inputs = self.task.limits.clip(_affine(law.gains[h], estimates).T).T
        predictions = _affine(law.dynamics[:, :width], estimates) + law.dynamics[:, width:] @ inputs
        return inputs, predictions

    def describe(self) -> dict[str, Any]:
        law = self.law
        size = len(law.start)
        parts = {
            "start": law.start,
            "L": law.filter_gains,
            "C": law.sensor[:, :size],
            "d": law.sensor[:, size],
            "A": law.dynamics[:, :size],
            "B": law.dynamics[:, size + 1 :],
            "c": law.dynamics[:, size],
        }
        return {
            "law": "x += L[h] @ wrap(y - C @ x - d); u = clip(gain[h] @ x + offset[h]); "
            "x = A @ x + B @ u + c",
            **_plain_gains(law.gains),
            "filter": {name: part.tolist() for name, part in parts.items()},
        }


def _affine(matrix: Array, columns: Array) -> Array:
    """matrix [columns; 1]."""
    return matrix[:, :-1] @ columns + matrix[:, -1:]


def _law_shapes(task: ControlProblem) -> list[tuple[int, ...]]:
    """The shapes of the parts of a `LinearLaw` for `task`, in order."""
    size = task.dynamics.layout.full_state_dim
    return [
        (task.horizon, task.input_dim, size + 1),
        (task.horizon, size, task.output_dim),
        (size, size + 1 + task.input_dim),
        (task.output_dim, size + 1),
        (size,),
    ]


def _plain_gains(gains: Array) -> dict[str, Any]:
    return {"gain": gains[:, :, :-1].tolist(), "offset": gains[:, :, -1].tolist()}
