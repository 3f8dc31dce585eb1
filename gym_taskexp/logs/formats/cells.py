"""From a table's cells to columns of signals, times and episode labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.logs.formats.number_cells import MISSING, find_decimal_mark, parse_numbers
from gym_taskexp.logs.records.column import Column
from gym_taskexp.logs.records.request import SIGNAL_ROLES, ReadRequest
from gym_taskexp.logs.time.numeric_stamps import read_numeric_stamps
from gym_taskexp.logs.time.text_stamps import are_stamps, read_text_stamps

MAX_TIME = 1e300  # differences must stay finite


def parse_columns(
    columns: Sequence[Column],
    cells: Sequence[pl.Series],
    request: ReadRequest,
    ambiguous_marks: str = ",",
) -> list[Column]:
    """The empty `columns` with the values of their `cells`, which are floats or text.

    Each of the `ambiguous_marks` may mark decimals or group thousands in a number such as 1,234.
    """
    pairs = [(column, _stripped(raw)) for column, raw in zip(columns, cells, strict=True)]
    decimal = request.decimal or _decimal_mark(pairs, ambiguous_marks)
    dates = next((raw for column, raw in pairs if column.role == "date"), None)
    parsed = []
    for column, raw in pairs:
        if column.role in SIGNAL_ROLES:
            column = _with_numbers(column, raw, decimal, request)
        elif column.role == "time":
            column = _with_times(column, raw, dates, decimal, request)
        elif column.role == "episode":
            column = _with_labels(column, raw)
        parsed.append(column)
    return parsed


def _stripped(cells: pl.Series) -> pl.Series:
    return cells.fill_null("").str.strip_chars() if cells.dtype == pl.String else cells


def _decimal_mark(pairs: Sequence[tuple[Column, pl.Series]], ambiguous_marks: str) -> str:
    numeric = [(column, cells) for column, cells in pairs if column.role != "episode"]
    if any(cells.dtype != pl.String for _, cells in numeric):
        return "."  # some were read as floats already
    return find_decimal_mark(numeric, ambiguous_marks)


def _with_numbers(column: Column, cells: pl.Series, decimal: str, request: ReadRequest) -> Column:
    if cells.dtype == pl.String:
        values = parse_numbers(column, cells, decimal, is_mark_given=request.decimal is not None)
    else:
        values = cells.to_numpy()
    column.refuse_any(np.isinf(values), cells, "is not finite: correct it, or leave the cell empty")
    return replace(column, values=values)


def _with_times(
    column: Column, cells: pl.Series, dates: pl.Series | None, decimal: str, request: ReadRequest
) -> Column:
    if cells.dtype == pl.String:
        cells = cells.set(cells.str.to_lowercase().is_in(MISSING), None)
        if are_stamps(cells):
            return read_text_stamps(column, cells, dates, request.report)
    column = _with_numbers(column, cells, decimal, request)
    column.refuse_any(abs(column.values) > MAX_TIME, cells, "is too large for a time: correct it")
    return read_numeric_stamps(column, dates, request.report)


def _with_labels(column: Column, cells: pl.Series) -> Column:
    """The labels are numbered in the order in which they first appear."""
    is_absent = cells.str.to_lowercase().is_in(["", "nan"])
    column.refuse_any(is_absent, cells, "names no episode: give every row its episode")
    # Episode 3 becomes 3.0 on its way through an array of floats.
    cells = cells.str.replace(r"^(\d+)[.,]0+$", "$1")
    labels = cells.unique(maintain_order=True)
    codes = cells.cast(pl.Enum(labels)).to_physical().cast(pl.Float64)
    return replace(column, values=codes.to_numpy(), labels=labels.to_list())
