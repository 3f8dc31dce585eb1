"""One run of a rig, as its log recorded it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Column, Indices, Mask
from gym_taskexp.logs.records.request import SIGNAL_ROLES


@dataclass(frozen=True)
class LoggedRun:
    """One row a sample. Unlike a `Trajectory`, it may have gaps, and NaN anywhere.

    Attributes:
        source: The file, and the episode in it.
        states: Shape (n, dx).
        driving: What drives the rig, of shape (n, du + dd): the inputs, then the exogenous signals.
        times: Shape (n,), or None if no column of times was asked for.
        rows: Shape (n,): the row of the log's `columns` that each sample came from.
        columns: The whole log's columns, for the places in messages.
    """

    source: str
    states: Array
    driving: Array
    times: Array | None
    rows: Indices
    columns: Sequence[Column]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def input_dim(self) -> int:
        return sum(column.role == "inputs" for column in self.columns)

    @property
    def lines(self) -> Indices:
        """Each sample's line in its file, or its row where the format has no lines."""
        lines = self.columns[0].lines
        return self.rows if lines is None else lines[self.rows]

    @property
    def time_column(self) -> Column:
        return next(column for column in self.columns if column.role == "time")

    def line(self, sample: int) -> str:
        """A sample's line, for a message."""
        return self.columns[0].line(self.rows[sample])

    def signals(self) -> list[tuple[Column, Array]]:
        """Each state, input and exogenous signal: its column, and its values in this run."""
        columns = [column for column in self.columns if column.role in SIGNAL_ROLES]
        return list(zip(columns, [*self.states.T, *self.driving.T], strict=True))

    def signal_matrix(self) -> Array:
        """The states and then what drives them, of shape (n, dx + du + dd)."""
        return np.hstack([self.states, self.driving])

    def with_signal_matrix(self, matrix: Array) -> LoggedRun:
        states, driving = np.hsplit(matrix, [self.states.shape[1]])
        return replace(self, states=states, driving=driving)

    def select(self, samples: slice | Indices | Mask) -> LoggedRun:
        return replace(
            self,
            states=self.states[samples],
            driving=self.driving[samples],
            times=None if self.times is None else self.times[samples],
            rows=self.rows[samples],
        )
