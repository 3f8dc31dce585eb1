"""The interface of a linearised model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.coordinates import DeviationCoordinates, deviation_coordinates
from gym_taskexp.problem import ControlProblem


class StateSpace(NamedTuple):
    """D and C, of s' = D z and y = C s. Both may be stacks, along a first axis."""

    dynamics: Array
    sensor: Array

    @classmethod
    def stack(cls, systems: Sequence[StateSpace]) -> StateSpace:
        dynamics = np.array([system.dynamics for system in systems])
        return cls(dynamics, np.array([system.sensor for system in systems]))


class Linearisation(ABC):
    """The model at θ, made linear: exactly if it is affine, and else near one point.

    `about` is that point [x, u], if the user chose it. Nothing is computed until it is asked for.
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
    def fits(self, points: Array) -> Array:
        """For each of `points`, whether a model that `is_exact` is really affine there."""

    @abstractmethod
    def system_at(self, theta: Array) -> StateSpace:
        """The linear system of another θ, about the same point."""

    def obstacle(self) -> str | None:
        """Why the model cannot be linearised at any θ, with the fix, if that is known already."""
        return None

    @cached_property
    def system(self) -> StateSpace:
        return self.system_at(self.theta)

    @cached_property
    def coordinates(self) -> DeviationCoordinates:
        """Only a task with a quadratic cost has these, and so a `system`."""
        coordinates = deviation_coordinates(self.task)
        if coordinates is None:
            raise ValueError("a cost that is not quadratic gives no deviation coordinates")
        return coordinates
