"""What one call of the reader asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from gym_taskexp.logs.records.report import ReadReport

# A "date" column goes with a "time" column that holds clock times alone.
Role = Literal["states", "inputs", "time", "episode", "date"]
SIGNAL_ROLES = ("states", "inputs")

# A column's name, or its number from 0.
ColumnKey = str | int


@dataclass(frozen=True)
class ReadRequest:
    """The columns to read, each with its role, and the checked options of `read_logs`.

    Every stage adds to the `report`. `unpacked` caches binary files, which are slow to open.
    """

    columns: Sequence[tuple[Role, ColumnKey]]
    encoding: str | None
    decimal: str | None
    sample_time: float | None
    keep_missing: bool
    report: ReadReport = field(default_factory=ReadReport)
    unpacked: dict[Path, bytes] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The columns that are asked for by name and not by number."""
        return [key for _, key in self.columns if isinstance(key, str) and not key.isdecimal()]

    def has(self, role: Role) -> bool:
        return role in dict(self.columns)


def option(name: str) -> str:
    """An option as both Python and the command line spell it, for a message."""
    return f"{name}= (--{name.replace('_', '-')})"
