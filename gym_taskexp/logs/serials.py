"""Dates that are written as plain numbers."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.logs.account import Account
from gym_taskexp.logs.tables import DAY, Column

# The years 1982 to 2064, as Excel and MATLAB count days.
SERIAL_DAYS = ((30_000, 60_000), (723_960, 753_960))
USUAL_SECONDS = np.outer([1e-3, 1e-2, 0.1, 1, 10, 60, 600], [1, 1.5, 2, 2.5, 3, 5, 6])


def from_numeric_dates(column: Column, dates: pl.Series | None, account: Account) -> Column:
    """The times in seconds if they are dates, and else as they are."""
    values = column.values
    first = values[np.isnan(values).argmin()]
    if 1.97e13 < first < 2.1e13 and (in_seconds := _from_digits(column, account)):
        return in_seconds
    if dates is not None and 0 <= first < 1 and np.nanmax(values) < 1:
        days = dates.cast(pl.Float64, strict=False).forward_fill().to_numpy()
        if _is_serial(days[0]) and not np.isnan(days).any():
            joined = replace(column, values=days + values)
            if (in_seconds := _from_serial_dates(joined, account)) is not joined:
                return in_seconds
    return _from_serial_dates(column, account)


def _from_digits(column: Column, account: Account) -> Column | None:
    """20240131120000, if all of them are such dates."""
    digits = pl.Series(column.values).fill_nan(None).cast(pl.Int64, strict=False).cast(pl.String)
    seconds = digits.str.to_datetime("%Y%m%d%H%M%S", strict=False).dt.epoch("s").to_numpy()
    if (np.isnan(seconds) != np.isnan(column.values)).any():
        return None
    account.note("read the times as yyyymmddhhmmss, in seconds", column.place(0))
    first = seconds[np.isnan(seconds).argmin()]
    return replace(column, values=seconds - first + column.values % 1, day_start=first % DAY)


def _is_serial(day: float) -> bool:
    return any(low <= day <= high for low, high in SERIAL_DAYS)


def _from_serial_dates(column: Column, account: Account) -> Column:
    """In seconds, if the numbers are serial dates. Seconds since midnight are just as large."""
    days = column.values
    first = days[np.isnan(days).argmin()]
    has_unit = re.search(r"(?i)[(\[_ ]([mµun]?s|sec\w*|min\w*|h)\b", column.title[7:])
    if has_unit or not _is_serial(first):
        return column
    steps = np.diff(days)
    rises = steps[steps > 0]
    if len(rises) == 0 or np.median(rises) >= 1:
        return column
    step = steps[(steps >= 0) & (steps <= 2.5 * np.median(rises))].mean()
    is_round = abs(float(f"{step:.2g}") / step - 1) < 0.001 or step > 0.1
    is_named = re.search(r"(?i)\b(date|datum|serial|excel)", column.title) is not None
    seconds = DAY * step
    is_whole = seconds < 60 and abs(round(seconds) / seconds - 1) < 1e-4
    is_usual = is_whole or (abs(seconds / USUAL_SECONDS - 1) < 0.005).any()
    if is_named or is_usual or (step < 1e-4 and not is_round):
        account.note(
            "read the times as serial dates, in seconds: if they are not, start them at 0",
            column.place(0),
        )
        return replace(column, values=DAY * (days - first), day_start=DAY * (first % 1))
    if not is_round:
        account.note(
            "kept times that may be serial dates, and so in days: if so, format them as dates",
            column.place(0),
        )
    return column
