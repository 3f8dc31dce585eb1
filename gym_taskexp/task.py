"""Task: all that a learner may know."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import InputError, whole_number
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.known_model import known_model
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

__all__ = ["Model", "Task"]


class _NoController(ControllerClass):
    """The controller class of a task that gives none."""

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError("the task has no controller: give it controller=LQR()")

    build = synthesise = hessian_blocks = _refuse

    def __repr__(self) -> str:
        return "<no controller>"


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(ControlProblem):
    """A control problem on a system whose parameters are left out. Give `features` or `model`.

    To fit logs, that and `states` are enough. Experiments and controllers also need `inputs`,
    `cost`, `horizon` and `controller`.

    Args:
        features: `φ(x, u)` of `x' = A φ(x, u) + w`, returning a tuple, list or array.
        model: A `GreyBox`, for physical equations, hidden states and noisy sensors.
        cost: `cost(x, u)`, or `cost(x, u, h)` if it changes with the step.
        exogenous: Signals that are known but not ours to choose, each with its usual course: a
            number, or a value a step. Any function of the task may take them as a last argument
            `d`, which has them as attributes.
        interpolate: The inputs and exogenous signals that vary linearly between a log's rows. The
            rest are held, and so are a controller's own inputs.
        nominal_input: The input at which the rig rests, and from which energy is counted. By
            default, the allowed input nearest to zero.
        states: The states' names, or just how many there are. Logs' columns have these names.
        inputs: The inputs' names, or just how many there are.
        horizon: The steps in an episode.
        power: An exploring episode may spend `Σ‖u‖² ≤ power · horizon`. None lifts the budget.
        controller: The class of controllers to choose from, such as `LQR()`.
        start: The first state, or `start(rng)` if it varies.
        noise_var: The variance of `w`, for all states or for each. None has it estimated.
        sensor_var: With `features`, the variance of each state's sensor. None has it estimated.
        bounds: `(low, high)`, for all inputs or for each.
        state_bounds: `(low, high)` for all states or for each, or `{name: (low, high)}`. Hidden
            states may have them too, and None is no bound. Exploring keeps within them.
        output_bounds: The same for the outputs, without their noise. One that feels the input
            keeps its bound at both ends of every step.
        constraints: `constraints(x, u, p)`, whose results must each stay at or below 0. With
            `features`, `p` has the entries of `A`, row by row.
        max_change: The most that an exploring input may change in a step, for all or for each.
        risk: The chance that an exploring episode may break a bound or a constraint.
        delay: Dead time in steps, for all inputs or for each, or the name of a `GreyBox`'s
            parameter.
        angles: The states or outputs that wrap, as `{name: period}`, or as names if in radians.
        prior: What is known of `A` already, and earlier runs.
        feature_names: A name for each feature, for reports.

    Example:
        >>> from gym_taskexp import LQR, Task
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2,
        ...     states=["speed"],
        ...     inputs=["torque"],
        ...     horizon=20,
        ...     power=1.0,
        ...     controller=LQR(),
        ... )
        >>> task.shape, task.budget
        ((1, 2), 20.0)
    """

    controller: ControllerClass = field(default_factory=_NoController)

    def __post_init__(self) -> None:
        self._require("controller", ControllerClass, "LQR()")
        super().__post_init__()
        self._set("controller", self.controller.frozen())
        if not self.left_out:
            self.controller.check(self)

    @property
    def left_out(self) -> tuple[str, ...]:
        """The parts of the control problem that were not given. A fit needs none of them."""
        if isinstance(self.controller, _NoController):
            return (*super().left_out, "controller")
        return super().left_out

    def synthesise(
        self,
        parameters: ArrayLike | Mapping[str, float],
        *,
        noise_var: ArrayLike | None = None,
        sensor_var: ArrayLike | None = None,
        seed: int = 0,
    ) -> Controller:
        """Find the best controller of the task's class for parameters that are known.

        Args:
            parameters: `A`, or a `GreyBox`'s parameters, in order or by name. By name, those that
                are held may be left out.
            noise_var: The variance of `w`. By default the task's, and failing that a small one.
            sensor_var: The variance of each sensor, in the same way.
            seed: For a class that samples.

        Returns:
            The controller. If the model has none, it is a stand-in, and there is a warning.

        Example:
            >>> from gym_taskexp import LQR, Task
            >>> task = Task(
            ...     features=lambda x, u: (x[0], u[0]),
            ...     cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
            ...     states=1, inputs=1, horizon=2, controller=LQR(),
            ... )
            >>> task.synthesise([[1.0, 1.0]])([4.0], 0).round(6).tolist()
            [-2.0]
        """
        self.check_control_problem()
        model = known_model(self, parameters, noise_var, sensor_var)
        rng = np.random.default_rng(whole_number("seed", seed))
        return self.controller.optimise(self, model, rng)
