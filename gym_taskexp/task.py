"""Task: all that a learner may know."""

from __future__ import annotations

from dataclasses import dataclass

from gym_taskexp.control.base import ControllerClass
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

__all__ = ["Model", "Task"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(ControlProblem):
    """A control problem on a system whose parameters are left out. Give `features` or `model`.

    features: `φ(x, u)` of `x' = A φ(x, u) + w`, returning a tuple, list or array.
    model: a `GreyBox`, for physical equations, hidden states and noisy sensors.
    cost: `cost(x, u)`, or `cost(x, u, h)` if it changes with the step.
    states, inputs: names, which are also the columns of logs, or just how many there are.
    horizon: steps an episode.
    power: an exploring episode may spend `Σ‖u‖² ≤ power · horizon`. None lifts the budget.
    controller: the class of controllers to choose from, such as `LQR()`.
    start: the first state, or `start(rng)` if it varies.
    noise_var: the variance of `w`, for all states or for each. None has it estimated.
    sensor_var: with `features`, the variance of each state's sensor. None has it estimated.
    bounds: `(low, high)`, for all inputs or for each.
    state_bounds: `(low, high)` for all states or for each, or `{name: (low, high)}`; hidden states
        too. None is no bound. Exploring keeps within them.
    max_change: the most that an exploring input may change in a step, for all inputs or for each.
    risk: the chance that an exploring episode may break a state bound.
    delay: dead time in steps, for all inputs or for each; or the name of a `GreyBox`'s parameter.
    angles: the states or outputs that wrap, as `{name: period}`, or as names if they are radians.
    prior: what is known of `A` already, and earlier runs.
    """

    controller: ControllerClass

    def __post_init__(self) -> None:
        self._require("controller", ControllerClass, "LQR()")
        super().__post_init__()
        self._set("controller", self.controller.frozen())
        self.controller.check(self)
