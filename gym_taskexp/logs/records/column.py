"""A log's columns as numbers, with the place in the file that each value came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.records.request import Role

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

MAX_QUOTED = 40  # characters of a cell or a name in a message


@dataclass(frozen=True)
class Column:
    """One column of a log.

    Attributes:
        role: What the caller wants the column for.
        path: Its file, sheet or frame.
        title: What messages call it, such as "column 'x'".
        values: One number a row, with NaN where it is missing.
        lines: Each row's line, in a text file or a sheet.
        header_lines: The lines on which the header comes again.
        labels: For episodes, the labels that `values` index.
        has_utc_offset: Whether the times are dates that carry one, and so are no wall clock.
        day_start: For a wall clock, the seconds past midnight that `values` count from.
        period: For a wall clock without dates, the seconds after which it starts again.
    """

    role: Role
    path: Path
    title: str
    values: Array
    lines: Indices | None = None
    header_lines: Sequence[int] = ()
    labels: Sequence[str] = ()
    has_utc_offset: bool = False
    day_start: float | None = None
    period: int | None = None

    def line(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line(row)}, {self.title}"

    def cell_error(self, row: int, cells: Any, problem: str) -> InputError:
        return InputError(f"{self.place(row)}: {brief(cells[row], MAX_QUOTED)} {problem}")

    def refuse_any(self, is_wrong: Any, cells: Any, problem: str) -> None:
        """Raise an error that quotes the first of the `cells` that is wrong, if one is."""
        if is_wrong.any():
            raise self.cell_error(int(np.argmax(np.asarray(is_wrong))), cells, problem)


class Log(NamedTuple):
    """The requested columns of one file, sheet or frame, or of one folder's files side by side."""

    path: Path
    columns: list[Column]
