"""The `LQR` class of controllers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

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
from gym_taskexp.control.lqr.hessian import hessian_method
from gym_taskexp.control.lqr.requirements import check_sizes, check_structure
from gym_taskexp.control.lqr.solver import controller_type, optimal_controller, riccati_solution
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_CHECKED_ROLLOUTS = 1024  # at an effort of 1


class NotOptimalWarning(RuntimeWarning):
    """The controller goes where the task is not the linear-quadratic one that LQR solved."""


@dataclass(frozen=True, eq=False)
class LQR(ControllerClass):
    """Time-varying affine controllers for a quadratic cost, on a Kalman filter where one is needed.

    The synthesis ignores the input bounds, and the controller then clips to them. It warns if the
    controller's rollouts enter a zone where the cost is not quadratic after all, or where a model
    that seemed affine is not.

    Args:
        about: The point `(x, u)` at which to linearise the model. Features that are not affine need
            one. By default, a `GreyBox` is linearised at its equilibrium of least cost.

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
        return controller_type(task)(task, parameters)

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
        linearisation = self._linearise(task, models[0].parameters)
        controller = optimal_controller(linearisation, models)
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
            near: A controller of the task.
            models: The models to solve it for.
            rng: Not used.
            effort: Not used.
        """
        task = near.task
        models = [checked_model(task, model) for model in models]
        return [optimal_controller(self._linearise(task, m.parameters), [m]) for m in models]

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
        linearisation = self._linearise(task, model.parameters)
        solution = riccati_solution(linearisation)
        if solution is None:
            return filled_blocks(task, rows, np.nan)
        with np.errstate(all="ignore"):
            return hessian_method(task).blocks(linearisation, solution, model, rows)

    def _linearise(self, task: ControlProblem, theta: Array) -> Linearisation:
        if self.about is None:
            return linearise(task, theta)
        if not isinstance(self.about, tuple | list) or len(self.about) != 2:
            raise InputError(f"about is {brief(self.about)}: give (state, input)")
        state = finite_array("the state in `about`", self.about[0], (task.state_dim,))
        inputs = finite_array("the input in `about`", self.about[1], (task.input_dim,))
        return linearise(task, theta, np.append(state, inputs))
