"""The record of a step: all that a model sees when it takes one, laid out as a column of numbers.

    x          the state
    u          the input that is given at this step
    d          exogenous signals, which are known but not ours to choose   ┐
    ramps      how much u and d change over the step, if any is not held   │ the schedule
    interval   the step's length in sample times, if that varies           ┘
    held u     the input that acted last, if a sensor feels it             ┐ the memory
    queue      the inputs of 1, 2, … steps ago, if there is dead time      ┘

Such a column is a *point*, and arrays hold one point a column. A user's function reads the first
rows, [x, u, d], so a cost can be called on points as they are. The *full state* is [x, memory]: in
terms of it, every model is Markov. No other module knows the order of the rows.

The *schedule* is what is known of a step in advance. A step leaves it as it is. So whoever steps a
model has a table with the schedule of each step, and copies the next row in with `set_schedule`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inlined, routine

# What a model's handle tells kernels of its layout.
HANDLE_FIELDS = (
    "state_dim",
    "input_dim",
    "argument_rows",
    "has_ramps",
    "has_interval",
    "holds_input",
    "queue_length",
    "memory_row",
    "queue_row",
    "rows",
)


@dataclass(frozen=True)
class StepLayout:
    """How many rows each part has. The properties named after the parts are their slices."""

    state_dim: int
    input_dim: int
    exogenous_dim: int = 0
    has_interval: bool = False
    holds_input: bool = False
    queue_length: int = 0
    has_ramps: bool = False

    @cached_property
    def argument_rows(self) -> int:
        """The rows of [x, u, d]."""
        return self.state_dim + self.input_dim + self.exogenous_dim

    @cached_property
    def memory_row(self) -> int:
        return self.ramps.stop + self.has_interval

    @cached_property
    def queue_row(self) -> int:
        return self.memory_row + self.input_dim * self.holds_input

    @cached_property
    def rows(self) -> int:
        return self.queue_row + self.input_dim * self.queue_length

    @cached_property
    def memory_dim(self) -> int:
        return self.rows - self.memory_row

    @cached_property
    def full_state_dim(self) -> int:
        return self.state_dim + self.memory_dim

    @cached_property
    def state(self) -> slice:
        return slice(0, self.state_dim)

    @cached_property
    def input(self) -> slice:
        return slice(self.state_dim, self.state_dim + self.input_dim)

    @cached_property
    def exogenous(self) -> slice:
        return slice(self.input.stop, self.argument_rows)

    @cached_property
    def ramps(self) -> slice:
        size = (self.input_dim + self.exogenous_dim) * self.has_ramps
        return slice(self.argument_rows, self.argument_rows + size)

    @cached_property
    def interval(self) -> slice:
        return slice(self.ramps.stop, self.memory_row)

    @cached_property
    def schedule(self) -> slice:
        return slice(self.input.stop, self.memory_row)

    @cached_property
    def schedule_dim(self) -> int:
        return self.memory_row - self.input.stop

    @cached_property
    def arguments(self) -> slice:
        return slice(0, self.argument_rows)

    @cached_property
    def memory(self) -> slice:
        return slice(self.memory_row, self.rows)

    @cached_property
    def queue(self) -> slice:
        return slice(self.queue_row, self.rows)

    @cached_property
    def full_state(self) -> Array:
        """The indices of the rows of [x, memory]."""
        return np.r_[self.state, self.memory]

    def points(
        self,
        full_states: Array,
        inputs: Array | float = 0.0,
        schedule: Array | float = np.nan,
    ) -> Array:
        """Points from full states, one a column or a lone vector.

        `inputs` may broadcast. `schedule` is one row of a table, or has a row for each point.
        """
        if len(full_states) != self.full_state_dim:
            raise ValueError(f"{len(full_states)} rows are no full state of {self.full_state_dim}")
        points = np.empty((self.rows, *full_states.shape[1:]))
        points[self.state] = full_states[: self.state_dim]
        points[self.input] = inputs
        if self.schedule_dim:
            points[self.schedule].T[...] = schedule
        points[self.memory] = full_states[self.state_dim :]
        return points

    def schedule_table(self, signals: Array, ramps: Array, intervals: Array | float = 1.0) -> Array:
        """The table of some steps, from d, the ramps of [u, d] and the intervals, a row a step."""
        points = np.empty((self.rows, len(signals)))
        points[self.exogenous] = signals.T
        if self.has_ramps:
            points[self.ramps] = ramps.T
        points[self.interval] = intervals
        return points[self.schedule].T.copy()

    def with_memory(self, states: Array, earlier_input: Array) -> Array:
        """The full states of rigs at `states` (dx or dx × n) whose input has long been the same."""
        full_states = np.empty((self.full_state_dim, *states.shape[1:]))
        full_states[: self.state_dim] = states
        full_states[self.state_dim :].T[...] = np.resize(earlier_input, self.memory_dim)
        return full_states

    def function_arguments(
        self, states: Array, inputs: Array, signals: Array | float = np.nan
    ) -> Array:
        """The rows that a cost or features read, from x and u in columns or as lone vectors.

        `signals` is one row of d, or has a row for each point.
        """
        arguments = np.empty((self.argument_rows, *states.shape[1:]))
        arguments[self.state] = states
        arguments[self.input] = inputs
        if self.exogenous_dim:
            arguments[self.exogenous].T[...] = signals
        return arguments


@inlined
def state_rows(model: Handle, points: Array) -> Array:
    """In a kernel: a view of x in `points`, or in one point."""
    return points[: model[0].state_dim]


@inlined
def input_rows(model: Handle, points: Array) -> Array:
    """In a kernel: a view of u."""
    return points[model[0].state_dim : model[0].state_dim + model[0].input_dim]


@inlined
def exogenous_rows(model: Handle, points: Array) -> Array:
    """In a kernel: a view of d."""
    return points[model[0].state_dim + model[0].input_dim : model[0].argument_rows]


@routine
def set_schedule(model: Handle, points: Array, table: Array, step: int) -> None:
    """In a kernel: give all points the table's row for `step`. The last row holds.

    A table that does not fit the model leaves NaN.
    """
    first = model[0].state_dim + model[0].input_dim
    size = model[0].memory_row - first
    row = max(min(step, len(table) - 1), 0)
    fits = len(table) > 0 and table.shape[1] == size
    for i in range(size):
        value = table[row, i] if fits else np.nan
        for k in range(points.shape[1]):
            points[first + i, k] = value


@inlined
def memory_rows(model: Handle, points: Array) -> Array:
    """In a kernel: a view of the remembered inputs, `input_dim` rows for each."""
    return points[model[0].memory_row : model[0].rows]


# A model's own methods have the handle's record, in place of the handle.


@inlined
def given_input(layout: Any, points: Array) -> Array:
    return points[layout.state_dim : layout.state_dim + layout.input_dim]


@inlined
def driving_rows(layout: Any, points: Array) -> Array:
    """[u, d], in the order of their ramps."""
    return points[layout.state_dim : layout.argument_rows]


@inlined
def ramp_rows(layout: Any, points: Array) -> Array:
    return points[layout.argument_rows : layout.memory_row - layout.has_interval]


@inlined
def interval_row(layout: Any, points: Array) -> Array:
    return points[layout.memory_row - 1]


@inlined
def held_input(layout: Any, points: Array) -> Array:
    return points[layout.memory_row : layout.queue_row]


@routine
def input_row_at_lag(layout: Any, index: int, lag: int) -> int:
    """The row that has input `index` as it was given `lag` steps ago."""
    if lag == 0:
        return layout.state_dim + index
    return layout.queue_row + (lag - 1) * layout.input_dim + index
