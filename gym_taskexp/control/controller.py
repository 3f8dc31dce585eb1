"""A controller: what turns readings into inputs, one step after another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array, float_array, whole_number
from gym_taskexp.compile import PointFunction
from gym_taskexp.models.angles import wrapped
from gym_taskexp.problem import ControlProblem


class Controller(ABC):
    """A feedback law `u = controller(y, h)`, held to the task's bounds.

    A subclass writes `act` and `describe`. If it has a filter or any other memory, it also sets
    `first_memory`. It keeps no state of its own: this class checks the arguments, wraps the angles,
    clips the inputs, and carries the memory from one call to the next.

    Args:
        task: The problem that it is for.
        parameters: The numbers that set it, from which its class can `build` it again.
        shape: The shape that `parameters` must have, if they are to be checked.

    Attributes:
        first_memory: The memory at `h = 0`, as a vector. It is empty if there is none.
        failure: None, or why the model had no controller. This one is then a stand-in, which plays
            the allowed input nearest to zero and scores as diverged.
        compiled_law: Optionally, `act` as a compiled function from [y, memory] and `parameters` to
            [u, new memory], with a first memory of zeros. Rollouts then run without Python.
    """

    first_memory: Array = np.zeros(0)
    failure: str | None = None
    compiled_law: PointFunction | None = None
    _memory: Array | None = None

    def __init__(
        self, task: ControlProblem, parameters: ArrayLike, shape: tuple[int, ...] | None = None
    ) -> None:
        values = float_array("the parameters", parameters)
        self.task = task
        self.parameters = finite_array("the parameters", values, shape or values.shape)

    @abstractmethod
    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        """The inputs (du × n) and the next memory of n rigs, before the bounds.

        Args:
            outputs: The readings (dy × n). Those of a rollout that has diverged are not finite.
            memory: One column a rig. Return a new array rather than changing this one.
            h: The step.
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

    def __call__(self, x: ArrayLike, h: int) -> Array:
        """Return the input.

        Args:
            x: The reading.
            h: The step. Step 0 resets the memory.
        """
        noun, symbol = ("state", "x") if self.task.dynamics.reads_state else ("reading", "y")
        reading = finite_array(f"the {noun}", x, (self.task.output_dim,))
        step = self._checked_step(h)
        inputs, memory = self.respond(reading[:, None], self._memory_at(step, 1), step)
        if np.isnan(inputs).any():
            raise InputError(
                f"the controller gives NaN at {symbol} = {brief(reading)}, h = {h}: "
                f"make its law finite at that {noun}"
            )
        self._memory = memory
        return inputs[:, 0]

    def batch(self, states: ArrayLike, h: int) -> Array:
        """Return the inputs (n × du) of n rigs, each with its own memory.

        Args:
            states: Their readings (n × dy).
            h: The step. Step 0 resets the memories.
        """
        readings = float_array("the readings", states)
        if readings.ndim != 2 or readings.shape[1] != self.task.output_dim:
            raise InputError(
                f"the readings have shape {readings.shape}: "
                f"give shape (n, {self.task.output_dim}), with one row a rig"
            )
        step = self._checked_step(h)
        inputs, self._memory = self.respond(readings.T, self._memory_at(step, len(readings)), step)
        return inputs.T

    def respond(self, outputs: Array, memory: Array | None, h: int) -> tuple[Array, Array]:
        """As `act`, within the bounds, for a caller that keeps the memory. None is the first."""
        task = self.task
        count = outputs.shape[-1]
        memory_shape = len(self.first_memory), count
        if memory is None:
            memory = np.repeat(np.asarray(self.first_memory, float)[:, None], count, axis=1)
        _require_shape("the readings", outputs, (task.output_dim, count))
        _require_shape("the memory", memory, memory_shape)
        step = self._checked_step(h)
        if self.failure:
            return np.repeat(task.limits.rest[:, None], count, axis=1), memory

        result = self.act(wrapped(outputs.T, task.dynamics.periods).T, memory, step)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(f"`act` gave {brief(result)}: return the pair (inputs, memory)")
        inputs, memory = result
        _require_shape("the inputs from `act`", inputs, (task.input_dim, count))
        _require_shape("the memory from `act`", memory, memory_shape)
        return task.limits.clip(inputs.T).T, memory

    def check_fits(self, task: ControlProblem) -> None:
        """Raise `InputError` unless this controller can run whole episodes of `task`."""
        made_for = self.task.output_dim, self.task.input_dim, self.task.horizon
        needed = task.output_dim, task.input_dim, task.horizon
        if made_for[:2] != needed[:2] or self.task.horizon < task.horizon:
            raise InputError(
                f"the controller has (outputs, inputs, horizon) = {made_for}: "
                f"give one made for this task's {needed}"
            )

    def _checked_step(self, h: Any) -> int:
        if type(h) is int and 0 <= h < self.task.horizon:  # the usual case, at less cost
            return h
        return whole_number("h", h, 0, self.task.horizon - 1)

    def _memory_at(self, step: int, count: int) -> Array | None:
        """The memory that the last call left, or None if an episode starts."""
        if step == 0 or self._memory is None or not len(self.first_memory):
            return None
        if self._memory.shape[1] != count:
            raise InputError(
                f"the controller remembers {self._memory.shape[1]} rigs, and got readings of "
                f"{count}: start again with h = 0"
            )
        return self._memory


def _require_shape(name: str, value: Any, shape: tuple[int, int]) -> None:
    if not isinstance(value, np.ndarray) or value.shape != shape:
        given = f"shape {value.shape}" if isinstance(value, np.ndarray) else brief(value)
        raise InputError(
            f"got {given} for {name}: give an array of shape {shape}, with one column a rig"
        )
