"""The interface of a linearised model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.coordinates import (
    DeviationCoordinates,
    deviation_coordinates,
    with_input_held,
)
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import model_schedule
from gym_taskexp.problem import ControlProblem


def at_step(matrices: Array, h: int) -> Array:
    """Step h's matrix, from one for each step. The last holds, so one alone serves every step."""
    return matrices[..., min(h, matrices.shape[-3] - 1), :, :]


def over_steps(matrices: Array, count: int) -> Array:
    """A view with `count` matrices, of that many or of one."""
    return np.broadcast_to(matrices, (count, *matrices.shape[1:]))


class StateSpace(NamedTuple):
    """D and C, of s' = D z and y = C s, for each step or for one that stands for all.

    Several systems are stacked along an axis before that of the steps.
    """

    dynamics: Array
    sensor: Array

    @classmethod
    def stack(cls, systems: Sequence[StateSpace]) -> StateSpace:
        dynamics = np.array([system.dynamics for system in systems])
        return cls(dynamics, np.array([system.sensor for system in systems]))

    def at(self, h: int) -> tuple[Array, Array]:
        return at_step(self.dynamics, h), at_step(self.sensor, h)


class Linearisation(ABC):
    """The model at θ, made linear: exactly if it is affine, and else near one point.

    `about` is that point [x, u], if the user chose it. The signals are taken as they are at each
    step, however they enter. Nothing is computed until it is asked for.
    """

    def __init__(self, task: ControlProblem, theta: Array, about: Array | None = None) -> None:
        self.task = task
        self.theta = theta.ravel()
        self.about = about

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether the model is taken as affine: the probes find it so, and no point was chosen."""

    @abstractmethod
    def fits(self, points: Array, schedule: Array) -> Array:
        """For each of `points`, whether a model that `is_exact` is affine at one row of a table."""

    @abstractmethod
    def system_along(self, schedule: Array, theta: Array) -> StateSpace:
        """The linear system at each row of a table, and for any θ, about the same point."""

    def near(self, theta: Array) -> Linearisation:
        """That of a θ nearby, which may start from what this one has found."""
        return type(self)(self.task, theta, self.about)

    def obstacle(self) -> str | None:
        """Why the model cannot be linearised at any θ, with the fix, if that is known already."""
        return None

    @cached_property
    def sizes(self) -> Array:
        """How far each of [full state, u] moves."""
        return with_input_held(self.task, typical_sizes(self.task))

    @cached_property
    def schedule(self) -> Array:
        """An episode's table on the usual course, with one row if the model never changes."""
        return model_schedule(self.task, self.task.course, 0, self.task.horizon)

    @cached_property
    def system(self) -> StateSpace:
        return self.system_along(self.schedule, self.theta)

    @cached_property
    def coordinates(self) -> DeviationCoordinates:
        """Only a task with a quadratic cost has these, and so a `system`."""
        coordinates = deviation_coordinates(self.task)
        if coordinates is None:
            raise ValueError("a cost that is not quadratic gives no deviation coordinates")
        return coordinates
