"""The interface of controllers, and of the classes that they are chosen from."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array, whole_number
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem


class Controller(ABC):
    """A feedback law `u = controller(x, h)`, set by `parameters` and held to the task's bounds.

    `failure` is None, or says why the model had no controller. This one is then a stand-in, which
    plays the allowed input nearest to zero and scores as diverged.
    """

    failure: str | None = None

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        self.task = task
        self.parameters = finite_array("the parameters", parameters, np.shape(parameters))

    def failed(self, reason: str) -> Self:
        self.failure = reason
        return self

    def __call__(self, x: ArrayLike, h: int) -> Array:
        state = finite_array("the state", x, (self.task.state_dim,))
        inputs = self.batch(state[None], whole_number("h", h, 0, self.task.horizon - 1))[0]
        if np.isnan(inputs).any():
            raise InputError(
                f"the controller gives NaN at x = {brief(state)}, h = {h}: "
                "make its law finite at that state"
            )
        return inputs

    def batch(self, states: Array, h: int) -> Array:
        """Inputs (n × du) for many states (n × dx)."""
        if self.failure:
            return np.tile(self.task.limits.rest, (len(states), 1))
        return self.task.limits.clip(self.unclipped(states, h))

    @abstractmethod
    def unclipped(self, states: Array, h: int) -> Array: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The law and its numbers as plain data, for use without this library."""


class ControllerClass(ABC):
    """A family of controllers: the best one for a model, and how model error costs it."""

    def frozen(self) -> ControllerClass:
        """This class with its functions as they stand now, which is what a task keeps."""
        return self

    def check(self, task: ControlProblem) -> None:  # noqa: B027 (optional hook)
        """Raise InputError if this class cannot serve `task`."""

    @abstractmethod
    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        """The controller with these parameters."""

    @abstractmethod
    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        """π*(A), or a controller that has `failed`."""

    @abstractmethod
    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """The diagonal blocks of 𝓗(A), each over `rows` rows of `A`, given `best` = π*(A).

        They are not finite if `best` diverges.
        """

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """The blocks to design experiments with, when `model` is only an estimate."""
        best = self.synthesise(task, model, rng, effort)
        return self.hessian_blocks(best, model, rng, effort, rows)

    def optimise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Controller:
        """π*(A), with a warning if there is none. Classes that sample scale it by `effort`."""
        return warn_if_failed(self.synthesise(task, model, rng, effort))

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """All of 𝓗(A), over row-major vec(A). It is dx times the size of its blocks."""
        return self.hessian_blocks(best, model, rng, effort, best.task.state_dim)[0]

    def design_hessian(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """All of the Hessian that `design_blocks` takes its blocks from."""
        return self.design_blocks(task, model, rng, effort, task.state_dim)[0]


class NoControllerWarning(RuntimeWarning):
    """An estimate is so far off, or so unstable, that no controller works on it."""


def warn_if_failed(controller: Controller) -> Controller:
    if controller.failure:
        warnings.warn(
            f"the estimate has no working controller ({controller.failure}), so this one only "
            "rests: gather more data, or check that the inputs can steady the system",
            NoControllerWarning,
            stacklevel=3,
        )
    return controller


def filled_blocks(task: ControlProblem, rows: int, value: float) -> Array:
    size = rows * task.feature_dim
    return np.full((task.state_dim // rows, size, size), value)


def gram_blocks(task: ControlProblem, rows: int, left: Array, right: Array) -> Array:
    """The diagonal blocks of leftᵀ right, whose columns go with the entries of `A`."""
    shape = (len(left), task.state_dim // rows, rows * task.feature_dim)
    with np.errstate(all="ignore"):
        return left.reshape(shape).transpose(1, 2, 0) @ right.reshape(shape).swapaxes(0, 1)
