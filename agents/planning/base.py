"""The interface of planners, and what they are asked to do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from agents.running.episode import Policy
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task


class Criterion(Protocol):
    """What a planner needs of an `Objective`."""

    def value(self, covariates: Array) -> float: ...

    def gradient(self, covariates: Array) -> Array: ...


class Goal(NamedTuple):
    """The least `objective` of `covariates` plus the next run's own.

    draw: gives a θ that may be true, if the model is too unsure to plan on it alone.
    is_slight: whether one run adds so little that the objective's gradient tells all.
    """

    objective: Criterion
    covariates: Array
    draw: Callable[[np.random.Generator], Array] | None = None
    is_slight: bool = False


class Weights(np.ndarray):
    """M = −∇Φ, which knows the goal that it linearises for as long as nobody changes it."""

    _origin: tuple[Goal, bytes] | None = None

    @classmethod
    def towards(cls, goal: Goal, matrix: Array) -> Array:
        weights = matrix.view(cls)
        weights._origin = goal, matrix.tobytes()
        return weights


def goal_behind(weights: Array) -> Goal | None:
    origin = weights._origin if isinstance(weights, Weights) else None
    return origin[0] if origin is not None and origin[1] == weights.tobytes() else None


class Planner(ABC):
    """Settings only. All plans live in the policy, so none outlasts its episode."""

    @abstractmethod
    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        """A policy that maximises tr(weights · the episode's covariates) on `model`.

        With regressors, that is Σ φᵀ weights φ. With no weights, it minimises the task's cost.
        """
