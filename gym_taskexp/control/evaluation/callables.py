"""Asks anything that may be scored as a controller for its inputs, and checks what it returns.

That is one of our `Controller`s, an object with `batch(readings, h)`, or a plain callable `(y, h)`.
The last two are told of the task's signals if they have an argument `d` or `exogenous`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile.compiler import signals_type
from gym_taskexp.compile.optional_arguments import SIGNALS
from gym_taskexp.control.base import Controller
from gym_taskexp.problem import ControlProblem

AnyController = Callable[[Array, int], Any]


class Responder:
    """A controller during one episode of some rollouts. One of ours is left undisturbed."""

    def __init__(self, task: ControlProblem, controller: AnyController) -> None:
        if isinstance(controller, Controller):
            controller.check_fits(task)
        self._task = task
        self._controller: Any = controller
        self._memory: Array | None = None
        self._is_ours = isinstance(controller, Controller)
        is_told = isinstance(controller, Controller) and controller.task.exogenous_names
        self._course = task.course if is_told else None
        asked = getattr(controller, "batch", controller)
        self._later_arguments = _later_arguments(asked) if task.exogenous_names else []

    def __call__(self, outputs: Array, step: int) -> Array:
        """The inputs (du × n) at these readings (dy × n), before the task's bounds."""
        if self._is_ours:
            inputs, self._memory = self._controller.respond(
                outputs, self._memory, step, self._course
            )
            return inputs
        if hasattr(self._controller, "batch"):
            return self._ask_for_all(outputs.T.copy(), step).T
        inputs = np.empty((self._task.input_dim, outputs.shape[1]))
        for k in range(outputs.shape[1]):
            inputs[:, k] = self._ask_for_one(outputs[:, k].copy(), step)
        return inputs

    def _news(self, step: int) -> dict[str, Any]:
        """The signals' values as `d`, and their forecast as `exogenous`, for whoever takes them."""
        course = self._task.course
        news: dict[str, Any] = {}
        if SIGNALS in self._later_arguments:
            news[SIGNALS] = signals_type(course.names)(*course.at(step))
        if "exogenous" in self._later_arguments:
            steps_known = max(len(course.values), self._task.horizon) - step
            news["exogenous"] = course.by_name(step, steps_known)
        return news

    def _ask_for_all(self, readings: Array, step: int) -> Array:
        shape = len(readings), self._task.input_dim
        inputs = _numbers(self._controller.batch(readings, step, **self._news(step)))
        if inputs.shape == shape or (inputs.shape == shape[:1] and self._task.input_dim == 1):
            return inputs.reshape(shape)
        raise InputError(
            f"the controller's batch returned shape {inputs.shape} for {len(readings)} readings: "
            f"return shape {shape}, with one row a reading"
        )

    def _ask_for_one(self, reading: Array, step: int) -> Array | float:
        """NaN once the rollout has diverged, where the user's code might raise."""
        if not reading @ reading < np.inf:
            return np.nan
        try:
            inputs = _numbers(self._controller(reading, step, **self._news(step)))
        except OverflowError:
            return np.nan
        if inputs.size != self._task.input_dim:
            raise InputError(
                f"the controller returned {brief(inputs)}: return shape ({self._task.input_dim},)"
            )
        return inputs.ravel()


def rollout_groups(controller: AnyController, count: int) -> list[slice]:
    """Which rollouts run together. A plain callable may keep a memory, so it gets one at a time."""
    if hasattr(controller, "batch"):
        return [slice(0, count)]
    return [slice(k, k + 1) for k in range(count)]


def inputs_at(task: ControlProblem, controller: AnyController, outputs: Array, step: int) -> Array:
    """The bounded inputs (du × n) that a controller with no memory gives at `outputs` (dy × n)."""
    return task.limits.clip(Responder(task, controller)(outputs, step).T).T


def inputs_along(task: ControlProblem, controller: AnyController, outputs: Array) -> Array:
    """The bounded inputs (H × du × n) that a controller gives in episodes with these readings."""
    steps, _, count = outputs.shape
    inputs = np.empty((steps, task.input_dim, count))
    for group in rollout_groups(controller, count):
        respond = Responder(task, controller)
        for step in range(steps):
            wanted = respond(outputs[step, :, group], step)
            inputs[step, :, group] = task.limits.clip(wanted.T).T
    return inputs


def _later_arguments(function: Callable[..., Any]) -> list[str]:
    """The names of its arguments after the readings and the step."""
    try:
        return list(inspect.signature(function).parameters)[2:]
    except ValueError:  # compiled code may have no signature
        return []


def _numbers(result: Any) -> Array:
    if result is None:  # which NumPy would read as NaN, and so as divergence
        raise InputError("the controller returned None: return its inputs")
    return float_array("the controller's input", result)
