"""The interface of a controller class: the family of controllers that a task chooses from.

To add one, write a `Controller` with `act` and `describe`, and a `ControllerClass` with `build`,
`synthesise` and `hessian_blocks`. All else has a default. docs/controllers.md has a whole example.

π*(θ) is the class's best controller for the model θ, and J(π; θ) a controller's expected cost on
it. The Hessian 𝓗 is the curvature of J(π*(θ′); θ) in θ′ at θ′ = θ: what an error in θ costs.
"""

from __future__ import annotations

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.arguments import checked_effort, checked_model, checked_models
from gym_taskexp.control.blocks import checked_blocks
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.export import built_from
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.stored_fields import Fields

__all__ = ["Controller", "ControllerClass", "NoControllerWarning", "warn_if_failed"]


class ControllerClass(ABC):
    """A family of controllers: the best one for a model, and what an error in the model costs.

    An instance holds settings and no results, so one can serve many tasks.
    """

    uses_covariance = False

    # What every class writes.

    @abstractmethod
    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        """The controller that has certain parameters.

        Args:
            task: The problem.
            parameters: As in a controller's `parameters`.
        """

    @abstractmethod
    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        """The best controller for `model`. If there is none, it is one that has `failed`.

        Args:
            task: The problem.
            model: The parameters and noise levels.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
        """

    @abstractmethod
    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """The diagonal blocks of 𝓗, which are not finite if `best` diverges.

        `blocks.blocks_of` cuts them from a whole Hessian.

        Args:
            best: The best controller for `model`.
            model: The parameters and noise levels.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
            rows: How many rows of `A` a block spans. Any other model has one block.
        """

    # What a class may improve on.

    def check(self, task: ControlProblem) -> None:  # noqa: B027 (optional hook)
        """Raise `InputError` if this class cannot serve a task.

        Args:
            task: The task that is being defined.
        """

    def frozen(self) -> ControllerClass:
        """This class with the user's functions as they stand now, which is what a task keeps."""
        return self

    def settings(self) -> dict[str, Any]:
        """The settings that a saved controller must share with the task that loads it."""
        return {}

    def restore(self, task: ControlProblem, saved: Fields) -> Controller:
        """The controller of a file. By default, its parameters are saved and passed to `build`.

        A class that overrides this reads what its controller's `describe` gave.

        Args:
            task: The problem, whose names, horizon and bounds are known to be the file's.
            saved: The file's fields. `saved.numbers(name, shape)` gives one as a checked array.
        """
        return built_from(saved, functools.partial(self.build, task))

    def synthesise_with_covariance(
        self,
        task: ControlProblem,
        model: Model,
        covariance: Array | None,
        rng: np.random.Generator,
        effort: float,
    ) -> Controller:
        """The controller to propose for an estimate, in a class that sets `uses_covariance`.

        Args:
            task: The problem.
            model: The estimated parameters and noise levels.
            covariance: That of the flat parameters, with inf for any that the data leave open.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
        """
        return self.synthesise(task, model, rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """The controller of least mean cost over `models`, or by default the first one's best.

        Args:
            task: The problem.
            models: The estimate, and then draws around it.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
        """
        return self.synthesise(task, models[0], rng, effort)

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        """The best controller for each of several similar models.

        Args:
            near: A controller that suits them all roughly, from which a search may start.
            models: The parameters and noise levels of each.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
        """
        models = checked_models(near.task, models)
        return [self.synthesise(near.task, model, rng, effort) for model in models]

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """The blocks of 𝓗 to design experiments with. They may be rough, as `model` is too.

        Args:
            task: The problem.
            model: The parameters and noise levels.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.
            rows: How many rows of `A` a block spans. Any other model has one block.
        """
        best = _checked_controller(self.synthesise(task, model, rng, effort))
        return checked_blocks(task, rows, self.hessian_blocks(best, model, rng, effort, rows))

    # What users call. These check their arguments for any class.

    def optimise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Controller:
        """Find the best controller for a model.

        Args:
            task: The problem.
            model: The parameters and noise levels, such as `agent.posterior.model`.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.

        Returns:
            The controller. If the model has none, it is a stand-in, and there is a warning.
        """
        best = self.synthesise(task, checked_model(task, model), rng, checked_effort(effort))
        return warn_if_failed(_checked_controller(best))

    def averaged(
        self,
        task: ControlProblem,
        models: Sequence[Model],
        rng: np.random.Generator,
        effort: float = 1.0,
    ) -> Controller:
        """Find the controller of least mean cost over several models.

        Args:
            task: The problem.
            models: The estimate, and then draws around it.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.

        Returns:
            The controller, or a stand-in as from `optimise`.
        """
        models = checked_models(task, models)
        if len(models) == 1:
            return self.optimise(task, models[0], rng, effort)
        return warn_if_failed(self.synthesise_for_all(task, models, rng, checked_effort(effort)))

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """Find what errors in the parameters cost: an error δ adds about δᵀ 𝓗 δ / 2.

        Args:
            best: The best controller for `model`, from `optimise`.
            model: The parameters and noise levels.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.

        Returns:
            All of 𝓗, over the entries of `A` row after row, or a `GreyBox`'s parameters in order.
        """
        if not isinstance(best, Controller):
            raise InputError(f"best is a {type(best).__name__}: give what `optimise` returns")
        model = checked_model(best.task, model)
        all_rows = best.task.dynamics.blocks[0]
        blocks = self.hessian_blocks(best, model, rng, checked_effort(effort), all_rows)
        return checked_blocks(best.task, all_rows, blocks)[0]

    def design_hessian(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """Find the Hessian that experiments are designed with, which may be rougher than `hessian`.

        Args:
            task: The problem.
            model: The estimated parameters and noise levels.
            rng: The source of random draws.
            effort: Scales the number of rollouts, in a class that samples.

        Returns:
            All of 𝓗, laid out as by `hessian`.
        """
        model = checked_model(task, model)
        all_rows = task.dynamics.blocks[0]
        return self.design_blocks(task, model, rng, checked_effort(effort), all_rows)[0]


class NoControllerWarning(RuntimeWarning):
    """An estimate is so far off, or so unstable, that no controller works on it."""


def _checked_controller(result: object) -> Controller:
    if not isinstance(result, Controller):
        raise InputError(
            f"synthesise gave a {type(result).__name__}: return self.build(task, parameters)"
        )
    return result


def warn_if_failed(controller: Controller) -> Controller:
    if controller.failure:
        warnings.warn(
            f"the estimate has no working controller ({controller.failure}), so this one only "
            "rests: gather more data, or check that the inputs can steady the system",
            NoControllerWarning,
            stacklevel=3,
        )
    return controller
