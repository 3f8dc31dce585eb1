"""What an experiment is for: a design criterion, and the weights that linearise it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gym_taskexp.checks import Array


class Criterion(Protocol):
    """What a planner needs of a design `Objective`, Φ."""

    def value(self, covariates: Array) -> float: ...

    def gradient(self, covariates: Array) -> Array: ...


class Goal(NamedTuple):
    """The least `objective` of `covariates` plus the next run's.

    draw: gives a θ that may be true, if the model is too uncertain to plan on it alone.
    is_slight: whether one run adds so little that the objective is linear in it.
    """

    objective: Criterion
    covariates: Array
    draw: Callable[[np.random.Generator], Array] | None = None
    is_slight: bool = False


class Weights(np.ndarray):
    """M = −∇Φ, which knows the goal that it linearises for as long as nobody changes it.

    `Planner.policy` takes a plain matrix. This is how the built-in planners get the goal through
    it, even from behind a user's planner that passes the matrix on.
    """

    _goal: Goal | None = None
    _original_bytes = b""

    @classmethod
    def towards(cls, goal: Goal | None, matrix: Array) -> Array:
        weights = matrix.view(cls)
        weights._goal = goal
        weights._original_bytes = matrix.tobytes()
        return weights

    def __reduce__(self) -> tuple[Any, ...]:
        return Weights.towards, (goal_behind(self), np.asarray(self))

    def __copy__(self) -> Any:
        return Weights.towards(goal_behind(self), np.array(self))

    def __deepcopy__(self, memo: Any) -> Any:
        return Weights.towards(copy.deepcopy(goal_behind(self), memo), np.array(self))


def goal_behind(weights: Array) -> Goal | None:
    """The goal that `weights` were made from, unless they are a plain matrix or have changed."""
    if isinstance(weights, Weights) and weights._original_bytes == weights.tobytes():
        return weights._goal
    return None
