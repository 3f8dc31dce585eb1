"""The interface that every format offers, and the reading of chosen columns through it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.formats.column_names import column_title, normalise
from gym_taskexp.logs.records.column import Column, Indices
from gym_taskexp.logs.records.request import SIGNAL_ROLES, Role

DATE_NAME = re.compile(r"(date|datum|fecha)([(\[].*)?")

# The columns to read from one table: each one's role and position.
Selection = Sequence[tuple[Role, int]]


class Table(Protocol):
    """One file, sheet or frame. `names` has an entry for each column, empty where it has none."""

    path: Path
    names: list[str]

    def read(self, selection: Selection) -> list[Column]: ...


class TableColumn(NamedTuple):
    """A column that is to be read, and where it is."""

    role: Role
    table: Table
    position: int


def read_columns(wanted: Sequence[TableColumn]) -> list[Column]:
    """Read each table once, and give the columns in the order in which they were asked for."""
    _check_signals_differ(wanted)
    wanted = [*wanted, *_implied_date(wanted)]
    results = {}
    for table in dict.fromkeys(column.table for column in wanted):
        selection = [(column.role, column.position) for column in wanted if column.table is table]
        results[table] = iter(table.read(selection))
    columns = [next(results[column.table]) for column in wanted]
    # The dates have become part of the times.
    return [column for column in columns if column.role != "date"]


def empty_columns(
    table: Table,
    selection: Selection,
    lines: Indices | None = None,
    header_lines: Sequence[int] = (),
) -> list[Column]:
    """Columns that know their place in `table`, for messages, but have no values yet."""
    columns = []
    for role, position in selection:
        title = column_title(table.names, position)
        columns.append(Column(role, table.path, title, np.empty(0), lines, header_lines))
    return columns


def _check_signals_differ(wanted: Sequence[TableColumn]) -> None:
    signals = [(column.table, column.position) for column in wanted if column.role in SIGNAL_ROLES]
    for table, position in signals:
        if signals.count((table, position)) > 1:
            raise InputError(
                f"{table.path}: {column_title(table.names, position)} is given twice among the "
                "states, inputs and signals: give it once"
            )


def _implied_date(wanted: Sequence[TableColumn]) -> list[TableColumn]:
    """The column named as a date beside the times, if there is one that was not asked for."""
    if any(column.role == "date" for column in wanted):
        return []
    for table in [column.table for column in wanted if column.role == "time"]:
        # A date may label the episodes and still be part of the times.
        in_use = {
            column.position
            for column in wanted
            if column.table is table and column.role != "episode"
        }
        dates = [i for i, name in enumerate(table.names) if DATE_NAME.fullmatch(normalise(name))]
        if dates and dates[0] not in in_use:
            return [TableColumn("date", table, dates[0])]
    return []
