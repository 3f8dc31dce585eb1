"""The interface of controllers, and of the classes that they are chosen from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, finite_array, whole_number

if TYPE_CHECKING:
    from gym_taskexp.task import Model, Task


class Controller(ABC):
    """A feedback law `u = controller(x, h)`, set by `parameters` and held to the task's bounds."""

    def __init__(self, task: Task, parameters: Array) -> None:
        self.task = task
        self.parameters = np.array(parameters, dtype=float)

    def __call__(self, x: ArrayLike, h: int) -> Array:
        state = finite_array("the state", x, (self.task.state_dim,))
        return self.batch(state[None], whole_number("h", h, 0, self.task.horizon - 1))[0]

    def batch(self, states: Array, h: int) -> Array:
        """Inputs (n × du) for many states (n × dx)."""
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

    def check(self, task: Task) -> None:  # noqa: B027 (optional hook)
        """Raise InputError if this class cannot serve `task`."""

    @abstractmethod
    def build(self, task: Task, parameters: Array) -> Controller:
        """The controller with these parameters."""

    @abstractmethod
    def optimise(
        self, task: Task, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Controller:
        """π*(A). Classes that sample scale their number of rollouts by `effort`."""

    @abstractmethod
    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """𝓗(A), over row-major vec(A), given `best` = π*(A). Not finite if `best` diverges."""

    def design_hessian(
        self, task: Task, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """The Hessian to design experiments with, when `model` is only an estimate."""
        return self.hessian(self.optimise(task, model, rng, effort), model, rng, effort)
