"""Controllers that are affine in the state, or in a Kalman filter's estimate of it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.base import Controller
from gym_taskexp.control.structure import recentred
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem


class LinearLaw(NamedTuple):
    """x += corrections[h] (y − sensor [x, 1]); u = gains[h] [x, 1]; x = dynamics [x, 1, u]."""

    gains: Array
    corrections: Array
    dynamics: Array
    sensor: Array
    start: Array

    def measured_from(self, centre: Array) -> LinearLaw:
        """The same law, on x and u less `centre`."""
        size = len(self.start)
        gains, sensor = (recentred(part, centre[:size], size) for part in (self.gains, self.sensor))
        dynamics = recentred(self.dynamics, centre, size)
        gains[:, :, size] -= centre[size:]
        dynamics[:, size] -= centre[:size]
        return LinearLaw(gains, self.corrections, dynamics, sensor, self.start - centre[:size])


def needs_filter(task: ControlProblem) -> bool:
    dynamics = task.dynamics
    return bool(
        dynamics.layout.memory_dim or dynamics.periods.any() or not dynamics.is_state_measured
    )


def unfiltered(gains: Array) -> LinearLaw:
    """The law that takes the readings for the state."""
    horizon, du, size = len(gains), gains.shape[1], gains.shape[2] - 1
    corrections = np.broadcast_to(np.eye(size), (horizon, size, size))
    still = np.zeros((size, size + 1 + du))
    return LinearLaw(gains, corrections, still, np.eye(size, size + 1), np.zeros(size))


class AffineController(Controller):
    """u = K[h] x + k[h], with `parameters[h]` = [K | k]."""

    @property
    def law(self) -> LinearLaw:
        return unfiltered(self.parameters)

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return self.parameters[h, :, :-1] @ outputs + self.parameters[h, :, -1:], memory

    def describe(self) -> dict[str, Any]:
        return {"law": "u = gain[h] @ x + offset[h]", **_plain_gains(self.parameters)}


class FilteredController(Controller):
    """A `LinearLaw`, whose parts follow each other in `parameters`. It remembers x as predicted."""

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        super().__init__(task, parameters)
        shapes = filter_shapes(task)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if self.parameters.shape != (ends[-1],):
            raise InputError(
                f"the parameters have shape {self.parameters.shape}: give the {ends[-1]:,} of "
                "one of this task's controllers, which hold its filter too"
            )
        parts = np.split(self.parameters, ends[:-1])
        self.law = LinearLaw(*map(np.reshape, parts, shapes))
        self.first_memory = self.law.start

    @property
    def is_open_loop(self) -> bool:
        return not (self.failure or self.law.corrections.any())

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        law, size = self.law, len(memory)
        errors = outputs - law.sensor[:, :size] @ memory - law.sensor[:, size:]
        states = memory + law.corrections[h] @ wrapped(errors.T, self.task.dynamics.periods).T
        wanted = law.gains[h, :, :size] @ states + law.gains[h, :, size:]
        inputs = self.task.limits.clip(wanted.T).T
        drift = law.dynamics[:, :size] @ states + law.dynamics[:, size, None]
        return inputs, drift + law.dynamics[:, size + 1 :] @ inputs

    def describe(self) -> dict[str, Any]:
        law, size = self.law, len(self.first_memory)
        parts = {"start": law.start, "L": law.corrections, "C": law.sensor[:, :size]}
        parts |= {"d": law.sensor[:, size], "A": law.dynamics[:, :size]}
        parts |= {"B": law.dynamics[:, size + 1 :], "c": law.dynamics[:, size]}
        return {
            "law": "x += L[h] @ wrap(y - C @ x - d); u = clip(gain[h] @ x + offset[h]); "
            "x = A @ x + B @ u + c",
            **_plain_gains(law.gains),
            "filter": {name: part.tolist() for name, part in parts.items()},
        }


def filter_shapes(task: ControlProblem) -> list[tuple[int, ...]]:
    """Of the parts of a `LinearLaw` for `task`."""
    size = task.state_dim + task.dynamics.layout.memory_dim
    steps, du, dy = task.horizon, task.input_dim, task.output_dim
    return [
        (steps, du, size + 1),
        (steps, size, dy),
        (size, size + 1 + du),
        (dy, size + 1),
        (size,),
    ]


def _plain_gains(gains: Array) -> dict[str, Any]:
    return {"gain": gains[:, :, :-1].tolist(), "offset": gains[:, :, -1].tolist()}
