"""What every file format offers: named columns, found the way people name them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array, InputError, brief, unknown
from gym_taskexp.logs.account import Account

MAX_BYTES = 500_000_000
MAX_LISTED = 20
HOUR, DAY = 3600, 86_400

# A "date" is the column that goes with a "time" of clock times alone.
Role = Literal["states", "inputs", "time", "episode", "date"]
Key = str | int
Picks = Sequence[tuple[Role, int]]
Rows = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Request:
    """One call: the columns to read, each with its role, the options, and what came of it."""

    columns: Sequence[tuple[Role, Key]]
    encoding: str | None
    decimal: str | None
    sample_time: float | None
    keep_missing: bool
    account: Account = field(default_factory=Account)
    unpacked: dict[Path, bytes] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [key for _, key in self.columns if isinstance(key, str) and not key.isdecimal()]


@dataclass(frozen=True)
class Column:
    """Values with NaN where one is missing. An episode column's values index its `labels`.

    The header comes again on the lines `breaks`. Times from a wall clock count from `day_start`
    seconds past midnight, and if they have no date they start again after a `period`.
    """

    role: Role
    path: Path
    title: str
    values: Array
    lines: Rows | None = None
    breaks: Sequence[int] = ()
    labels: Sequence[str] = ()
    day_start: float | None = None
    period: int | None = None

    def line(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.path}, {self.line(row)}, {self.title}"

    def refuse(self, is_wrong: Any, cells: Any, problem: str) -> None:
        if is_wrong.any():
            row = int(np.argmax(np.asarray(is_wrong)))
            raise InputError(f"{self.place(row)}: {brief(cells[row], 40)} {problem}")


class Table(Protocol):
    """One file, sheet or frame. `names` has an entry for each column, empty where it has none."""

    path: Path
    names: list[str]

    def read(self, picks: Picks) -> list[Column]: ...


def blank_columns(
    table: Table, picks: Picks, lines: Rows | None = None, breaks: Sequence[int] = ()
) -> list[Column]:
    return [
        Column(role, table.path, column_title(table.names, index), np.empty(0), lines, breaks)
        for role, index in picks
    ]


def option(name: str) -> str:
    """An option as both Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise too_large(path)


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limit of {MAX_BYTES / 1e6:,.0f} MB a file, unpacked: "
        "split it, or keep only the columns you need"
    )


def column_title(names: Sequence[str], index: int) -> str:
    return f"column {brief(names[index], 40)}" if names[index] else f"column {index}"


def fold(name: str) -> str:
    """`name` without what differs between two spellings of it: case, spacing and quotes."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return "".join(plain.split()).strip("\"'“”‘’")


def matching_columns(key: Key, names: Sequence[str]) -> list[int]:
    """Every column that `key` may mean: by exact name, else by folded name, else by number."""
    if isinstance(key, str):
        exact = [index for index, name in enumerate(names) if name == key]
        # An apostrophe keeps a spreadsheet from running a name as a formula.
        escaped = [index for index, name in enumerate(names) if name == f"'{key}"]
        exact = escaped or exact if key.startswith("'") else exact or escaped
        folded = fold(key)
        matches = exact or [i for i, name in enumerate(names) if name and fold(name) == folded]
        if matches or not key.strip().isdecimal():
            return matches
    return [int(key)] if int(key) < len(names) else []


def array_columns(key: Key, names: Sequence[str]) -> list[int]:
    """The columns "x:0", "x:1", … of the two-dimensional array that `key` names."""
    arrays = [
        name.rpartition(":")[0] if name.rpartition(":")[2].isdecimal() else "" for name in names
    ]
    matches = matching_columns(key, arrays) if isinstance(key, str) else []
    return matches if len({arrays[index] for index in matches} - {""}) == 1 else []


def find_columns(key: Key, names: Sequence[str], path: Path) -> list[int]:
    """The one column that `key` means, or all the columns of the array that it names."""
    matches = matching_columns(key, names)
    if len(matches) > 1:
        raise InputError(
            f"{path}: {brief(key)} matches columns {brief(matches)}: rename one, or give its number"
        )
    if found := matches or array_columns(key, names):
        return found
    if isinstance(key, int) or key.strip().isdecimal():
        raise InputError(f"{path} has no column {key}: give a number from 0 to {len(names) - 1}")
    if not any(names):
        raise InputError(
            f"{path} has no header to find {brief(key)} in: "
            f"give column numbers, from 0 to {len(names) - 1}"
        )
    raise unknown_column(key, names, path)


def unknown_column(key: str, names: Sequence[str], path: Path) -> InputError:
    choices = [" ".join(name.split())[:40] for name in names if name]
    if len(choices) > MAX_LISTED:
        nearest = difflib.get_close_matches(key, choices, n=MAX_LISTED, cutoff=0)
        choices = [*nearest, "…"]
    hint = "" if key.isascii() else f"; if these look garbled, set {option('encoding')}"
    return InputError(f"{path}: {unknown('column', key, choices)}{hint}")
