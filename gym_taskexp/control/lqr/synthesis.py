"""The `LQR` class of controllers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.control.arguments import checked_model, checked_models
from gym_taskexp.control.base import ControllerClass
from gym_taskexp.control.blocks import filled_blocks
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.evaluation.structure_check import structure_violation
from gym_taskexp.control.linear.linearisation import linearise
from gym_taskexp.control.linear.state_space import Linearisation
from gym_taskexp.control.lqr.controller import LQRController
from gym_taskexp.control.lqr.difference_hessian import (
    MOST_SYNTHESES,
    difference_hessian,
    syntheses_needed,
)
from gym_taskexp.control.lqr.hessian import hessian_method
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.control.lqr.requirements import check_sizes, check_structure
from gym_taskexp.control.lqr.saved import (
    SavedLQR,
    controller_of_law,
    has_model_in_parameters,
    law_type,
)
from gym_taskexp.control.lqr.solver import controller_with_gains, optimal_controller
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.stored_fields import Fields

_CHECKED_ROLLOUTS = 1024  # at an effort of 1


class NotOptimalWarning(RuntimeWarning):
    """The controller's class does not suit the task, as where LQR's premises fail along its way."""


@dataclass(frozen=True, eq=False)
class LQR(ControllerClass):
    """Time-varying affine controllers for a quadratic cost, on a Kalman filter where one is needed.

    The synthesis ignores the input bounds, and the controller then clips to them. It warns if the
    controller's rollouts enter a zone where the cost is not quadratic after all, or where a model
    that seemed affine is not. Exogenous signals act as feedforward, with a forecast's preview.

    Args:
        about: The point `(x, u)` at which to linearise the model. Features that are not affine need
            one. By default, a `GreyBox` is linearised at its equilibrium of least cost.
        steady: Plan as if the episode never ended, so that the gains do not let up near its end.
            Past the horizon they are steady in any case.
        offset_free: Estimate a constant disturbance, so that a load or a wrong gain leaves no
            steady error.

    Example:
        >>> from gym_taskexp import LQR, Task, TaskEnv
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        ...     states=1, inputs=1, horizon=2, power=1.0, noise_var=0.1, controller=LQR(),
        ... )
        >>> controller = TaskEnv(task, [[1.0, 1.0]]).scorer.optimal_controller
        >>> controller([4.0], 0).round(6).tolist()
        [-2.0]
    """

    about: tuple[ArrayLike, ArrayLike] | None = None
    steady: bool = False
    offset_free: bool = False

    def __post_init__(self) -> None:
        for name in ("steady", "offset_free"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is {brief(getattr(self, name))}: give True or False")

    def check(self, task: ControlProblem) -> None:
        """Raise `InputError` if the task is too large, or is not linear-quadratic.

        Args:
            task: The task that is being defined.
        """
        check_sizes(task)
        check_structure(self._linearise(task, task.belief.mean))

    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        """Make a controller again from its numbers.

        Args:
            task: The task that the controller is for.
            parameters: The `parameters` of one of this task's controllers.
        """
        if not has_model_in_parameters(task, self.steady, self.offset_free):
            return law_type(task)(task, parameters)
        return self._rebuilt(task, SavedLQR.from_parameters(task, self.offset_free, parameters))

    def settings(self) -> dict[str, Any]:
        """Return the options that a saved controller must share with the task that loads it."""
        return {"steady": bool(self.steady), "offset_free": bool(self.offset_free)}

    def restore(self, task: ControlProblem, saved: Fields) -> Controller:
        """Make a controller again from its file.

        Args:
            task: The task that the controller is for.
            saved: The file's fields.
        """
        needs_model = has_model_in_parameters(task, self.steady, self.offset_free)
        if "estimate" not in saved and not needs_model:
            return controller_of_law(task, saved)
        return self._rebuilt(task, SavedLQR.from_file(task, self.offset_free, saved))

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        """Return the optimal controller of a model, or a stand-in whose `failure` says why not.

        Args:
            task: The task to solve.
            model: The parameters and noise levels to solve it for.
            rng: Not used, since nothing here is left to chance.
            effort: Scales the number of rollouts on which the task's structure is checked.
        """
        return self.synthesise_for_all(task, [model], rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """Return the controller with the estimate's filter, and the gains of least mean cost.

        Args:
            task: The task to solve.
            models: The estimate, and then draws around it.
            rng: Not used.
            effort: As for `synthesise`.
        """
        models = checked_models(task, models)
        regulator = self._regulator(task, models[0])
        linearisation = regulator.linearisation
        controller = optimal_controller(regulator, models[1:])
        if not controller.failure:
            rollouts = round(_CHECKED_ROLLOUTS * effort)
            violation = structure_violation(task, models[0], controller, rollouts, linearisation)
            if violation:
                warnings.warn(
                    f"{violation}, where LQR's controller goes. So it is not optimal, and any "
                    "excess cost predicted for it or measured from it is wrong: use ParametricLaw",
                    NotOptimalWarning,
                    stacklevel=2,
                )
        return controller

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        """Return each model's controller, as a yardstick for one that is already checked.

        Args:
            near: One of this class's controllers, from whose equilibrium each search starts.
            models: The models to solve it for.
            rng: Not used.
            effort: Not used.
        """
        task = near.task
        models = [_own_copy(task, checked_model(task, model)) for model in models]
        if isinstance(near, LQRController) and near.course is task.course:
            return [optimal_controller(near.regulator.near(model)) for model in models]
        return [optimal_controller(self._regulator(task, model)) for model in models]

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Return the diagonal blocks of the Hessian, which is exact for the linearised problem.

        Args:
            best: The optimal controller of `model`.
            model: Where the Hessian is taken.
            rng: Not used.
            effort: Not used.
            rows: How many rows of `A` each block spans. A `GreyBox` has one block.
        """
        return self.design_blocks(best.task, model, rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Return the same blocks as `hessian_blocks`. They are NaN if the model has no controller.

        Args:
            task: The task to solve.
            model: Where the Hessian is taken.
            rng: Not used.
            effort: Not used.
            rows: How many rows of `A` each block spans.
        """
        model = checked_model(task, model)
        regulator = self._regulator(task, model)
        if self.steady or self.offset_free:
            if syntheses_needed(task, rows) <= MOST_SYNTHESES:
                with np.errstate(all="ignore"):
                    return difference_hessian(regulator, rows)
            warnings.warn(
                "the model has too many unknowns for the Hessian of steady or offset_free, so this "
                "is that of LQR(), and a predicted excess is rough: give some as Prior(known=...)",
                RuntimeWarning,
                stacklevel=2,
            )
            regulator = replace(regulator, steady=False, offset_free=False)
        with np.errstate(all="ignore"):
            solution = regulator.episode()
            if solution is None:
                return filled_blocks(task, rows, np.nan)
            return hessian_method(task).blocks(regulator.linearisation, solution, model, rows)

    def _rebuilt(self, task: ControlProblem, saved: SavedLQR) -> Controller:
        made_for = task
        if not np.array_equal(saved.signals, task.course.values):
            usual_course = dict(zip(task.exogenous_names, saved.signals.T, strict=True))
            made_for = replace(task, exogenous=usual_course)
        return controller_with_gains(task, self._regulator(made_for, saved.model), saved.gains)

    def _regulator(self, task: ControlProblem, model: Model) -> Regulator:
        model = _own_copy(task, model)
        return Regulator(self._linearise(task, model.parameters), model, **self.settings())

    def _linearise(self, task: ControlProblem, theta: Array) -> Linearisation:
        if self.about is None:
            return linearise(task, theta)
        if not isinstance(self.about, tuple | list) or len(self.about) != 2:
            raise InputError(f"about is {brief(self.about)}: give (state, input)")
        state = finite_array("the state in `about`", self.about[0], (task.state_dim,))
        inputs = finite_array("the input in `about`", self.about[1], (task.input_dim,))
        return linearise(task, theta, np.append(state, inputs))


def _own_copy(task: ControlProblem, model: Model) -> Model:
    """For a controller to keep, with every part in its full shape."""
    sensor_var = model.sensor_var + np.zeros(task.output_dim)
    return Model(model.parameters.reshape(task.shape).copy(), model.noise_var.copy(), sensor_var)
