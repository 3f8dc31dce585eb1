"""What one call of the reader asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.report import ReadReport

# A "date" column goes with a "time" column that holds clock times alone.
Role = Literal["states", "inputs", "exogenous", "time", "episode", "date"]
DRIVING_ROLES: tuple[Role, ...] = ("inputs", "exogenous")
SIGNAL_ROLES = ("states", *DRIVING_ROLES)

# A column's name, or its number from 0.
ColumnKey = str | int


@dataclass(frozen=True)
class ReadRequest:
    """The columns to read, each with its role, and the checked options of `read_logs`.

    `is_interpolated` and `acts_until` have an entry for each input and then each exogenous signal.
    Every stage adds to the `report`. `unpacked` caches binary files, which are slow to open.
    """

    columns: Sequence[tuple[Role, ColumnKey]]
    encoding: str | None
    decimal: str | None
    sample_time: float | None
    keep_missing: bool
    keep_times: bool | None
    max_gap: float | None
    time_unit: float
    exogenous_names: Sequence[str]
    is_interpolated: Sequence[bool]
    acts_until: Sequence[bool]
    report: ReadReport = field(default_factory=ReadReport)
    unpacked: dict[Path, bytes] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The columns that are asked for by name and not by number."""
        return [key for _, key in self.columns if isinstance(key, str) and not key.isdecimal()]

    def interpolated_among(self, count: int) -> Array:
        """`is_interpolated` for `count` columns, of which the name of an array may give several."""
        if any(self.is_interpolated):
            return np.array(self.is_interpolated)
        return np.zeros(count, bool)

    def has(self, role: Role) -> bool:
        return role in dict(self.columns)

    def with_column(self, role: Role, key: ColumnKey) -> ReadRequest:
        """The report is new, so that an attempt that fails leaves nothing in the old one."""
        return replace(self, columns=[*self.columns, (role, key)], report=ReadReport())


def option(name: str) -> str:
    """An option as both Python and the command line spell it, for a message."""
    return f"{name}= (--{name.replace('_', '-')})"
