"""The `MPC` class of controllers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, whole_number
from gym_taskexp.control.arguments import checked_model, checked_models
from gym_taskexp.control.base import ControllerClass
from gym_taskexp.control.controller import Controller
from gym_taskexp.control.mpc import hessian
from gym_taskexp.control.mpc.controller import PredictiveController
from gym_taskexp.control.mpc.loads import with_loads
from gym_taskexp.control.mpc.margins import with_margins
from gym_taskexp.control.mpc.tuning import Tuning, considered
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_HORIZON, MAX_NUMBERS
from gym_taskexp.trajopt.open_loop import best_open_loop
from gym_taskexp.trajopt.sqp.transcription import numbers_a_stage

_STEPS_FOR_UNITS = 300  # the most of an episode that is solved only to see how far the signals move


@dataclass(frozen=True, eq=False)
class MPC(ControllerClass):
    """Nonlinear model predictive control on a nonlinear filter, for any smooth cost.

    It keeps the inputs' `bounds` and `max_change` always. It keeps `state_bounds`, `output_bounds`
    and `constraints` by margins, so that an episode breaks one no more often than the task's
    `risk`. A controller's `plan` has its latest estimate, plan and status.

    Args:
        horizon: The steps of look-ahead, also past the episode's end, with a terminal cost for what
            follows. By default it plans to the end of the episode, and once that is past, over a
            window of an episode's length.
        offset_free: Whether to estimate a constant disturbance, so that a load or a wrong gain
            leaves no steady error.

    Example:
        >>> from gym_taskexp import MPC, Task
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        ...     states=1, inputs=1, horizon=20, noise_var=0.0, controller=MPC(),
        ...     start=4.0, max_change=1.0,
        ... )
        >>> controller = task.synthesise([[1.0, 1.0]])
        >>> controller([4.0], 0).round(3).tolist(), controller.plan.status
        ([-1.0], 'converged')
    """

    horizon: int | None = None
    offset_free: bool = False
    uses_covariance = True

    def __post_init__(self) -> None:
        if self.horizon is not None:
            horizon = whole_number("MPC's horizon", self.horizon, 1, MAX_HORIZON)
            object.__setattr__(self, "horizon", horizon)
        if not isinstance(self.offset_free, bool | np.bool_):
            raise InputError(f"offset_free is {brief(self.offset_free)}: give True or False")

    def check(self, task: ControlProblem) -> None:
        """Raise `InputError` if the look-ahead is too long to hold in memory.

        Args:
            task: The task that is being defined.
        """
        longest = MAX_NUMBERS // numbers_a_stage(task)
        if self._look_ahead(task) > longest:
            raise InputError(
                f"MPC would look {self._look_ahead(task):,} steps ahead, with "
                f"{task.dynamics.layout.full_state_dim:,} states and remembered inputs: "
                f"give it a horizon of at most {longest:,}"
            )

    def settings(self) -> dict[str, Any]:
        """Return `horizon` and `offset_free`."""
        return {"horizon": self.horizon, "offset_free": bool(self.offset_free)}

    def build(self, task: ControlProblem, parameters: Array) -> Controller:
        """Make a controller again from its numbers.

        Args:
            task: The task that the controller is for.
            parameters: The `parameters` of one of this task's controllers.
        """
        return PredictiveController(task, self._zeros(task).filled(parameters), self.horizon)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        """Return the controller for a model that is known, whose margins are for the noise alone.

        Args:
            task: The task to solve.
            model: The parameters and noise levels to solve it for.
            rng: The source of the draws that set the margins.
            effort: Scales the number of whole episodes among those draws.
        """
        return self.synthesise_with_covariance(task, model, None, rng, effort)

    def synthesise_with_covariance(
        self,
        task: ControlProblem,
        model: Model,
        covariance: Array | None,
        rng: np.random.Generator,
        effort: float,
    ) -> Controller:
        """Return the controller for an estimate, whose margins and filter count its error too.

        Args:
            task: The task to solve.
            model: The estimated parameters and noise levels.
            covariance: That of the flat parameters, or None if they are known.
            rng: The source of the draws that set the margins.
            effort: Scales the number of whole episodes among those draws.
        """
        model = checked_model(task, model)
        covariance = _finite_covariance(task, covariance)
        controller = self._without_margins(task, model, covariance)
        if controller.failure:
            return controller
        if self.offset_free:
            controller = with_loads(controller, covariance)
        return with_margins(controller, covariance, rng, effort)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """Return the estimate's controller, with margins for the spread of the draws around it.

        Args:
            task: The task to solve.
            models: The estimate, and then draws around it.
            rng: The source of the draws that set the margins.
            effort: As for `synthesise`.
        """
        estimate, *draws = checked_models(task, models)
        errors = [(draw.parameters - estimate.parameters).ravel() for draw in draws]
        covariance = np.transpose(errors) @ np.array(errors) / len(draws) if draws else None
        return self.synthesise_with_covariance(task, estimate, covariance, rng, effort)

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        """Return each model's controller. They share the first one's margins for the noise.

        Args:
            near: A controller of the task.
            models: The models to solve it for.
            rng: The source of the draws that set the margins.
            effort: Not used.
        """
        task = near.task
        models = checked_models(task, models)
        first = self.synthesise(task, models[0], rng, 0.0)
        if first.failure or not all(map(_is_finite, models)):
            return super().optima(near, models, rng, 0.0)
        assert isinstance(first, PredictiveController)
        return [first.retuned(**_model_parts(model)) for model in models]

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Return the diagonal blocks of the Hessian. It leaves out what the margins cost.

        Args:
            best: The controller of `model`.
            model: Where the Hessian is taken.
            rng: The source of the episodes' noise.
            effort: Scales the number of those episodes.
            rows: How many rows of `A` each block spans. A `GreyBox` has one block.
        """
        if not isinstance(best, PredictiveController):
            raise InputError(f"best is a {type(best).__name__}: give a controller that MPC made")
        return hessian.hessian_blocks(best, checked_model(best.task, model), rng, effort, rows)

    def design_blocks(
        self,
        task: ControlProblem,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Return the same blocks for a controller with no margins, which is quicker to find.

        Args:
            task: The task to solve.
            model: Where the Hessian is taken.
            rng: The source of the episodes' noise.
            effort: Scales the number of those episodes.
            rows: How many rows of `A` each block spans.
        """
        model = checked_model(task, model)
        known = _finite_covariance(task, None)
        controller = self._without_margins(task, model, known)
        if self.offset_free and not controller.failure:
            controller = with_loads(controller, known)
        return hessian.hessian_blocks(controller, model, rng, effort, rows)

    def _look_ahead(self, task: ControlProblem) -> int:
        return self.horizon or task.horizon

    def _zeros(self, task: ControlProblem) -> Tuning:
        return Tuning.zeros(task, self._look_ahead(task), self.offset_free)

    def _without_margins(
        self, task: ControlProblem, model: Model, covariance: Array
    ) -> PredictiveController:
        tuning = self._zeros(task)
        if not _is_finite(model):
            return PredictiveController(task, tuning, self.horizon).failed("it is not finite")
        look_ahead = self._look_ahead(task)
        steps = max(look_ahead, min(task.horizon, _STEPS_FOR_UNITS))
        plan = best_open_loop(task, model.parameters, steps=steps)
        if plan.cost == np.inf:
            reason = "the model or the cost has no finite value along any plan that was tried"
            return PredictiveController(task, tuning, self.horizon).failed(reason)
        tuning = tuning.with_units(plan.units)._replace(
            covariance=covariance[np.ix_(considered(task), considered(task))],
            first_states=plan.states[: look_ahead + 1],
            first_inputs=plan.inputs[:look_ahead],
            **_model_parts(model),
        )
        return PredictiveController(task, tuning, self.horizon)


def _is_finite(model: Model) -> bool:
    return all(np.isfinite(part).all() for part in model)


def _model_parts(model: Model) -> dict[str, Any]:
    theta, noise_var, sensor_var = model
    return {"theta": theta.ravel(), "noise_var": noise_var, "sensor_var": sensor_var}


def _finite_covariance(task: ControlProblem, covariance: Array | None) -> Array:
    """What the data leave open, or what is new in each run, has the spread of its prior."""
    dynamics = task.dynamics
    if covariance is None:
        return np.broadcast_to(0.0, (dynamics.size, dynamics.size))
    if np.shape(covariance) != (dynamics.size, dynamics.size):
        raise InputError(
            f"the covariance has shape {np.shape(covariance)}: "
            f"give one row and column for each of the {dynamics.size} parameters"
        )
    variances = np.diagonal(covariance)
    is_open = ~(variances < (dynamics.high - dynamics.low) ** 2) | dynamics.per_run
    is_settled = ~is_open & (variances > 0)
    settled = np.where(np.outer(is_settled, is_settled), covariance, 0.0)
    return np.asarray(settled + np.diag(is_open * dynamics.spread**2))
