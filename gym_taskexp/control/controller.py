"""A controller: what turns readings into inputs, one step after another."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array, float_array
from gym_taskexp.compile import PointFunction
from gym_taskexp.control.service import (
    Call,
    bridged,
    check_rigs,
    checked_reading,
    checked_readings,
    checked_step,
    course_after,
)
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course, Signals


class Controller(ABC):
    """A feedback law `u = controller(y, h)`, held to the task's bounds.

    A subclass writes `act` and `describe`. If it has a filter or any other memory, it also sets
    `first_memory`. It keeps no state of its own: this class checks the arguments, wraps the angles,
    clips the inputs, and carries the memory and the signals' course from one call to the next.

    Args:
        task: The problem that it is for.
        parameters: The numbers that set it, from which its class can `build` it again.
        shape: The shape that `parameters` must have, if they are to be checked.

    Attributes:
        first_memory: The memory at `h = 0`, as a vector. It is empty if there is none.
        has_filter: Whether `act` takes NaN for a missing reading. If not, it gets the last one.
        failure: None, or why the model had no controller. This one is then a stand-in, which plays
            the nominal input and scores as diverged.
        compiled_law: Optionally, `act` as a compiled function from [y, memory, d] and `parameters`
            to [u, new memory], with a first memory of zeros. Rollouts then run without Python.
        affordable_rollouts: How many episodes a score runs by default. A slow controller lowers it.
        format_version: The least format of its file. It is 3 if a reader of format 2 would run it
            wrongly.
        plans_in_service: Whether it solves the task's own problem at each call. It then loads only
            with the same model, cost and limits.
        last_call: What the latest call left: its `step`, `course`, `readings` and `memory`.
    """

    first_memory: Array = np.zeros(0)
    has_filter: bool = False
    failure: str | None = None
    compiled_law: PointFunction | None = None
    affordable_rollouts: int = 16_384
    format_version: int = 1
    plans_in_service: bool = False
    last_call: Call | None = None

    def __init__(
        self, task: ControlProblem, parameters: ArrayLike, shape: tuple[int, ...] | None = None
    ) -> None:
        values = float_array("the parameters", parameters)
        self.task = task
        self.parameters = finite_array("the parameters", values, shape or values.shape)

    @abstractmethod
    def act(self, outputs: Array, memory: Array, h: int, course: Course) -> tuple[Array, Array]:
        """The inputs (du × n) and the next memory of n rigs, before the bounds.

        A subclass may leave out `course`. Its `h` then stays at the horizon's last step from there
        on, so that it can index a table.

        Args:
            outputs: The readings (dy × n). Those of a rollout that has diverged are not finite.
            memory: One column a rig. Return a new array rather than changing this one.
            h: The step, which may be past the horizon.
            course: The exogenous signals as they are now expected: `course.at(h)` has their values,
                and `course.window(h, count)` a forecast.
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The law and its numbers as plain data, for use without this library."""

    @property
    def is_open_loop(self) -> bool:
        """Whether it is known to ignore the readings."""
        return False

    def failed(self, reason: str) -> Self:
        """Mark this controller as a stand-in for one that could not be found, and return it.

        Args:
            reason: Why not, which becomes its `failure`.
        """
        self.failure = reason
        return self

    def __call__(self, x: ArrayLike, h: int, exogenous: Signals | None = None) -> Array:
        """Return the input. A call that is refused changes nothing.

        Args:
            x: The reading, with NaN where a sensor gave none.
            h: The step, which may go on for ever. Step 0 starts afresh, on the usual course.
            exogenous: For some signals, a value that holds from now on, or a forecast that starts
                now and whose last value holds.
        """
        reading = checked_reading(self.task, x)
        inputs, call = self._serve(reading[:, None], h, exogenous)
        if any(map(math.isnan, inputs.ravel().tolist())):
            noun, symbol = ("state", "x") if self.task.dynamics.reads_state else ("reading", "y")
            raise InputError(
                f"the controller gives NaN at {symbol} = {brief(reading)}, h = {h}: "
                f"make its law finite at that {noun}"
            )
        self.last_call = call
        return inputs[:, 0]

    def batch(self, states: ArrayLike, h: int, exogenous: Signals | None = None) -> Array:
        """Return the inputs (n × du) of n rigs, each with its own memory.

        Args:
            states: Their readings (n × dy), with NaN where a sensor gave none.
            h: The step. Step 0 starts afresh.
            exogenous: As in a call. All the rigs share it.
        """
        inputs, self.last_call = self._serve(checked_readings(self.task, states).T, h, exogenous)
        return inputs.T

    def respond(
        self, outputs: Array, memory: Array | None, h: int, course: Course | None = None
    ) -> tuple[Array, Array]:
        """As `act`, within the bounds, for a caller that keeps the memory and the course.

        None stands for the first memory, and for the usual course.
        """
        task = self.task
        count = outputs.shape[-1]
        _require_shape("the readings", outputs, (task.output_dim, count))
        if memory is not None:
            _require_shape("the memory", memory, (len(self.first_memory), count))
        return self._respond(outputs, memory, checked_step(h), course or task.course)

    def check_fits(self, task: ControlProblem) -> None:
        """Raise `InputError` unless this controller can run whole episodes of `task`."""
        made_for = self.task.output_dim, self.task.input_dim, self.task.horizon
        needed = task.output_dim, task.input_dim, task.horizon
        if made_for[:2] != needed[:2] or self.task.horizon < task.horizon:
            raise InputError(
                f"the controller has (outputs, inputs, horizon) = {made_for}: "
                f"give one made for this task's {needed}"
            )
        if self.task.exogenous_names not in ((), task.exogenous_names):
            raise InputError(
                f"the controller has the exogenous signals {list(self.task.exogenous_names)}: "
                f"give one made for this task's {list(task.exogenous_names)}"
            )

    def serve(
        self, readings: Array, last: Call | None, h: int, course: Course
    ) -> tuple[Array, Call]:
        """The bounded inputs of a call, and what it leaves. A class may keep more than `act` does.

        Args:
            readings: One column a rig, with NaN where a sensor gave none.
            last: What the call before left, or None at the start.
            h: The step.
            course: The exogenous signals, with this call's news.
        """
        if not self.has_filter:
            readings = bridged(self.task, readings, last)
        memory = None
        if last is not None and len(self.first_memory):
            memory = last.memory
            check_rigs(memory.shape[1], readings.shape[1])
        inputs, memory = self._respond(readings.copy(), memory, h, course)
        return inputs, Call(h, course, readings, memory)

    def _serve(self, readings: Array, h: int, news: Signals | None) -> tuple[Array, Call]:
        """The inputs at a call, and what the call leaves if it is accepted."""
        step = checked_step(h)
        last = self.last_call if step else None
        return self.serve(readings, last, step, course_after(self.task, last, step, news))

    def _respond(
        self, outputs: Array, memory: Array | None, step: int, course: Course
    ) -> tuple[Array, Array]:
        inputs, memory = self.wanted(outputs, memory, step, course)
        return self.task.limits.clip(inputs.T).T, memory

    def wanted(
        self, outputs: Array, memory: Array | None, step: int, course: Course
    ) -> tuple[Array, Array]:
        """As `respond`, before the bounds, for arguments that have been checked."""
        task = self.task
        count = outputs.shape[1]
        if memory is None:
            memory = np.repeat(np.asarray(self.first_memory, float)[:, None], count, axis=1)
        if self.failure:
            return np.repeat(task.limits.rest[:, None], count, axis=1), memory

        if self._has_angles:
            outputs = wrapped(outputs.T, task.dynamics.periods).T
        if self._takes_course:
            result = self.act(outputs, memory, step, course=course)
        else:
            result = self.act(outputs, memory, min(step, task.horizon - 1))  # type: ignore[call-arg]
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(f"`act` gave {brief(result)}: return the pair (inputs, memory)")
        inputs, next_memory = result
        _require_shape("the inputs from `act`", inputs, (task.input_dim, count))
        _require_shape("the memory from `act`", next_memory, (len(memory), count))
        return inputs, next_memory

    @cached_property
    def _has_angles(self) -> bool:
        return bool(self.task.dynamics.periods.any())

    @cached_property
    def _takes_course(self) -> bool:
        return "course" in inspect.signature(self.act).parameters


def _require_shape(name: str, value: Any, shape: tuple[int, int]) -> None:
    if not isinstance(value, np.ndarray) or value.shape != shape:
        given = f"shape {value.shape}" if isinstance(value, np.ndarray) else brief(value)
        raise InputError(
            f"got {given} for {name}: give an array of shape {shape}, with one column a rig"
        )
