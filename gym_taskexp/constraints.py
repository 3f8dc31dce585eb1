"""State bounds, output bounds and `constraints`, as the rows of one c(x, u, θ, d) ≤ 0.

c is a function of a point (see `models.layout`), whose u is the input given at that step. It has a
row for each finite side of low ≤ q ≤ high, where the limited *quantities* q are:

    the bounded states
    the bounded outputs, as they are read: under the input that acted last
    those that feel the input once more, under the input that acts next
    the results of `constraints`, which gets the input as it is given, like the cost

So an output with feedthrough keeps its bound at both ends of every step. In an episode of H steps,
a row that reads the input holds at the steps 0 … H − 1. Any other holds at the final state too, and
no input can change it at step 0.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import NO_FUNCTION, inner_kernel, raise_pending
from gym_taskexp.constraint_function import compiled_constraints, results_that_read_input
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.constraint_calls import (
    ConstraintHandle,
    constraint_values,
    limited_quantities,
)
from gym_taskexp.state_bounds import Limits


class ConstraintRows:
    """A task's rows, of which there may be none. Kernels take its `handle`.

    names: of each row, as in "core ≤ 40". The two rows of an output with feedthrough share theirs.
    reads_input: for each row, whether it depends on the point's u.
    quantity_names, quantity_reads_input, limits: the same for each quantity, and its low and high.
    """

    def __init__(
        self, dynamics: Dynamics, output_limits: Limits, constraints: Callable[..., Any] | None
    ) -> None:
        rig = dynamics.rig
        model = self._model = dynamics.compiled
        self._model_under_new_input = dataclasses.replace(model, reads_new_input=True)
        self._function = (
            None if constraints is None else compiled_constraints(dynamics, constraints)
        )
        states = self._states = rig.state_limits.bounded
        outputs = self._outputs = output_limits.bounded
        self._feedthrough = outputs[:0]
        if len(outputs) and model.sensor is not None:
            self._feedthrough = outputs[results_that_read_input(dynamics, model.sensor)[outputs]]

        names = [rig.state_names[i] for i in states]
        names += [dynamics.output_names[j] for j in (*outputs, *self._feedthrough)]
        reads_input = [False] * (len(states) + len(outputs)) + [True] * len(self._feedthrough)
        sides = [np.array(rig.state_limits)[:, states]]
        sides += [np.array(output_limits)[:, part] for part in (outputs, self._feedthrough)]
        if self._function is not None:
            names += [f"constraints[{i}]" for i in range(self._function.width)]
            reads_input += results_that_read_input(dynamics, self._function).tolist()
            sides.append(np.tile([[-np.inf], [0.0]], self._function.width))
        self.quantity_names = tuple(names)
        self.quantity_reads_input = np.array(reads_input, dtype=bool)
        self.limits = Limits(*np.hstack(sides))
        self.work_rows = model.work_rows + len(names)
        self._list_rows()

    def _list_rows(self) -> None:
        sides = np.array(self.limits)
        self._quantities, is_high = np.argwhere(np.isfinite(sides.T)).T.copy()
        self._signs = np.where(is_high, 1.0, -1.0)
        self._bounds = sides[is_high, self._quantities]
        self._rounding = np.abs(
            np.array(self.limits.widened())[is_high, self._quantities] - self._bounds
        )
        self.reads_input = self.quantity_reads_input[self._quantities]
        self.names = tuple(
            f"{self.quantity_names[quantity]} {'≤' if sign > 0 else '≥'} {bound:g}"
            for quantity, sign, bound in zip(
                self._quantities, self._signs, self._bounds, strict=True
            )
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def handle(self) -> ConstraintHandle:
        return ConstraintHandle(
            self._model.handle,
            self._model_under_new_input.handle,
            self._states,
            self._outputs,
            self._feedthrough,
            NO_FUNCTION if self._function is None else self._function.handle,
            self._quantities,
            self._signs,
            self._bounds,
        )

    def new_work(self, count: int) -> Array:
        return np.empty((self.work_rows, count))

    def __call__(self, points: Array, parameters: Array) -> Array:
        """c (rows × n) at `points`, or at each of a stack of them.

        θ is in the model's shape, or has a flat column for each of the n.
        """
        return self._evaluated(points, parameters, as_rows=True)

    def quantities(self, points: Array, parameters: Array) -> Array:
        """q (quantities × n), in the same way."""
        return self._evaluated(points, parameters, as_rows=False)

    def along(self, path: Array, parameters: Array) -> Array:
        """c at each point of episodes (steps + 1 × a point's rows × n), the final states included.

        No input follows those, so the rows that read one are −inf there.
        """
        values = self(path, parameters)
        values[-1, self.reads_input] = -np.inf
        return values

    def by_step(self, quantities: Array) -> Array:
        """Rearrange q at each point of a run, in place, so that input t decides entry t + 1.

        That is the value at the start of step t if it reads the input, and else at its end.
        """
        if self.quantity_reads_input.any():
            quantities[1:, self.quantity_reads_input] = quantities[:-1, self.quantity_reads_input]
        return quantities

    def in_step(self, starts: Array, ends: Array, parameters: Array) -> Array:
        """The same for one step (quantities × n), from the points at its start and at its end."""
        return np.asarray(self.by_step(self.quantities(np.stack([starts, ends]), parameters))[1])

    def bounds_of(self, name: str) -> list[float]:
        """The finite bounds of the state or output of this name."""
        has_name = np.array(self.quantity_names, dtype=str)[self._quantities] == name
        return sorted(set(self._bounds[has_name].tolist()))

    def broken_by(self, values: Array) -> Array:
        """Whether each entry of c (… × rows × n) is above 0 by more than rounding, or is NaN."""
        return np.asarray(~(values <= self._rounding[:, None]))

    def shares_by_name(self, is_broken: Array) -> dict[str, float]:
        """The share of the columns of `is_broken` (rows × n) that break each limit."""
        names = np.array(self.names)
        return {name: float(is_broken[names == name].any(axis=0).mean()) for name in self.names}

    def _evaluated(self, points: Array, parameters: Array, as_rows: bool) -> Array:
        theta = self._model.columns(parameters)
        *steps, rows, count = points.shape
        if rows != self._model.layout.rows or theta.shape[1] not in (1, count):
            raise ValueError(f"points {points.shape} and θ {theta.shape} do not fit the model")
        stack = np.require(points if steps else points[None], float, ["C", "W"])
        out = np.empty((len(stack), len(self if as_rows else self.quantity_names), count))
        _evaluate(self.handle, stack, theta, self.new_work(count), out, as_rows)
        raise_pending()
        return out if steps else out[0]


@inner_kernel
def _evaluate(
    rows: ConstraintHandle, stack: Array, theta: Array, work: Array, out: Array, as_rows: bool
) -> None:
    for step in range(len(stack)):
        if as_rows:
            constraint_values(rows, stack[step], theta, work, out[step])
        else:
            limited_quantities(rows, stack[step], theta, work, out[step])
