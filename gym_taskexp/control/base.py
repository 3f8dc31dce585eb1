"""The interface of controllers, and of the classes that they are chosen from."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array, whole_number
from gym_taskexp.information import row_blocks
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import positive_part
from gym_taskexp.problem import ControlProblem


class Controller(ABC):
    """A feedback law `u = controller(y, h)`, set by `parameters` and held to the task's bounds.

    One with a filter or a memory is called once a step, and `h = 0` resets it to `first_memory`.
    `failure` is None, or says why the model had no controller. This one is then a stand-in, which
    plays the allowed input nearest to zero and scores as diverged.
    """

    failure: str | None = None
    first_memory: Array = np.zeros(0)
    _memory: Array | None = None

    def __init__(self, task: ControlProblem, parameters: Array) -> None:
        self.task = task
        self.parameters = finite_array("the parameters", parameters, np.shape(parameters))

    def failed(self, reason: str) -> Self:
        self.failure = reason
        return self

    @property
    def is_open_loop(self) -> bool:
        """Whether it is known to ignore the readings."""
        return False

    def __call__(self, x: ArrayLike, h: int) -> Array:
        what, name = ("state", "x") if self.task.dynamics.reads_state else ("reading", "y")
        reading = finite_array(f"the {what}", x, (self.task.output_dim,))
        inputs = self.batch(reading[None], whole_number("h", h, 0, self.task.horizon - 1))[0]
        if np.isnan(inputs).any():
            raise InputError(
                f"the controller gives NaN at {name} = {brief(reading)}, h = {h}: "
                f"make its law finite at that {what}"
            )
        return inputs

    def batch(self, states: Array, h: int) -> Array:
        """Inputs (n × du) for the readings (n × dy) of n rigs, each with a memory of its own."""
        memory = self._memory if h and len(self.first_memory) else None
        if memory is not None and memory.shape[1] != len(states):
            raise InputError(
                f"the controller remembers {memory.shape[1]} rigs, and got readings of "
                f"{len(states)}: start again with h = 0"
            )
        inputs, self._memory = self.respond(np.asarray(states, dtype=float).T, memory, h)
        return inputs.T

    def respond(self, outputs: Array, memory: Array | None, h: int) -> tuple[Array, Array]:
        """Bounded inputs and the next memory, one rig a column. None is the first memory."""
        limits, count = self.task.limits, outputs.shape[1]
        if memory is None:
            memory = np.repeat(self.first_memory[:, None], count, axis=1)
        if self.failure:
            return np.repeat(limits.rest[:, None], count, axis=1), memory
        inputs, memory = self.act(wrapped(outputs.T, self.task.dynamics.periods).T, memory, h)
        return limits.clip(inputs.T).T, memory

    @abstractmethod
    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        """As `respond`, before the bounds."""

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
        """The diagonal blocks of 𝓗(A), each over `rows` of `Dynamics.blocks`, given `best` = π*(A).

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

    def averaged(
        self,
        task: ControlProblem,
        models: Sequence[Model],
        rng: np.random.Generator,
        effort: float = 1.0,
    ) -> Controller:
        """The controller of least mean cost over `models`, of which the first is the estimate."""
        if not models:
            raise InputError("models is empty: give the estimate, and then draws around it")
        if len(models) == 1:
            return self.optimise(task, models[0], rng, effort)
        return warn_if_failed(self.synthesise_for_all(task, models, rng, effort))

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """As `averaged`. A class that has no better answer gives the estimate's controller."""
        return self.synthesise(task, models[0], rng, effort)

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        """π* of each model. A class that searches saves work, as `near` suits them roughly."""
        return [self.synthesise(near.task, model, rng, effort) for model in models]

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """All of 𝓗(A), over the flat parameters: row-major vec(A), or a GreyBox's in order."""
        return self.hessian_blocks(best, model, rng, effort, best.task.dynamics.blocks[0])[0]

    def design_hessian(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """All of the Hessian that `design_blocks` takes its blocks from."""
        return self.design_blocks(task, model, rng, effort, task.dynamics.blocks[0])[0]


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
    total, width = task.dynamics.blocks
    return np.full((total // rows, rows * width, rows * width), value)


def blocks_of(task: ControlProblem, rows: int, hessian: Array) -> Array:
    """The diagonal blocks of a whole Hessian, less any curvature that is negative."""
    if not np.isfinite(hessian).all():
        return filled_blocks(task, rows, np.nan)
    return row_blocks(positive_part(hessian), task.dynamics.blocks[0] // rows)


def gram_blocks(task: ControlProblem, rows: int, left: Array, right: Array) -> Array:
    """The diagonal blocks of leftᵀ right, whose columns go with the flat parameters."""
    total, width = task.dynamics.blocks
    shape = (len(left), total // rows, rows * width)
    with np.errstate(all="ignore"):
        return left.reshape(shape).transpose(1, 2, 0) @ right.reshape(shape).swapaxes(0, 1)
