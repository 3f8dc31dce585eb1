"""Dates that are written as plain numbers, in seconds.

These are digits, as in 20240131120000, and the serial dates of Excel and MATLAB, which count days.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Column
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.time.units import DAY, MINUTE

DIGIT_DATES = (1.97e13, 2.1e13)  # the years 1970 to 2100
EXCEL_DAYS = (30_000, 60_000)  # the years 1982 to 2064
MATLAB_DAYS = (723_960, 753_960)  # the same years
USUAL_SAMPLE_TIMES = np.outer([1e-3, 1e-2, 0.1, 1, 10, 60, 600], [1, 1.5, 2, 2.5, 3, 5, 6])
NAMES_A_UNIT = re.compile(r"(?i)[(\[_ ]([mµun]?s|sec\w*|min\w*|h)\b")
NAMES_A_DATE = re.compile(r"(?i)\b(date|datum|serial|excel)")


def read_numeric_stamps(column: Column, dates: pl.Series | None, report: ReadReport) -> Column:
    """The times in seconds if they are dates, and else as they are."""
    return (
        _from_digits(column, report)
        or _from_day_fractions(column, dates, report)
        or _from_serial_dates(column, report)
        or column
    )


def _first_number(values: Array) -> float:
    return values[np.isnan(values).argmin()]


def _is_serial_date(day: float) -> bool:
    return any(low <= day <= high for low, high in (EXCEL_DAYS, MATLAB_DAYS))


def _from_digits(column: Column, report: ReadReport) -> Column | None:
    """None unless every number spells a date and a time."""
    low, high = DIGIT_DATES
    if not low < _first_number(column.values) < high:
        return None
    digits = pl.Series(column.values).fill_nan(None).cast(pl.Int64, strict=False).cast(pl.String)
    seconds = digits.str.to_datetime("%Y%m%d%H%M%S", strict=False).dt.epoch("s").to_numpy()
    if (np.isnan(seconds) != np.isnan(column.values)).any():
        return None
    report.add_repair("read the times as yyyymmddhhmmss, in seconds", column.place(0))
    first = _first_number(seconds)
    fraction = column.values % 1
    return replace(column, values=seconds - first + fraction, day_start=first % DAY)


def _from_day_fractions(
    column: Column, dates: pl.Series | None, report: ReadReport
) -> Column | None:
    """None unless the times are fractions of a day, beside a column of serial dates."""
    fractions = column.values
    if dates is None or not (0 <= _first_number(fractions) < 1 and np.nanmax(fractions) < 1):
        return None
    days = dates.cast(pl.Float64, strict=False).forward_fill().to_numpy()
    if not _is_serial_date(days[0]) or np.isnan(days).any():
        return None
    return _from_serial_dates(replace(column, values=days + fractions), report)


def _from_serial_dates(column: Column, report: ReadReport) -> Column | None:
    """None unless the numbers are serial dates.

    Seconds since midnight are just as large, so the step and the column's name must decide.
    """
    days = column.values
    first = _first_number(days)
    if NAMES_A_UNIT.search(column.title) or not _is_serial_date(first):
        return None
    steps = np.diff(days)
    rises = steps[steps > 0]
    if len(rises) == 0 or np.median(rises) >= 1:
        return None
    is_no_gap = (steps >= 0) & (steps <= 2.5 * np.median(rises))
    step = steps[is_no_gap].mean()

    fits_seconds = _is_round(step) or step > 0.1
    is_too_fast_for_seconds = step < 1e-4 and not fits_seconds
    if NAMES_A_DATE.search(column.title) or _is_usual(DAY * step) or is_too_fast_for_seconds:
        repair = "read the times as serial dates, in seconds: if they are not, start them at 0"
        report.add_repair(repair, column.place(0))
        return replace(column, values=DAY * (days - first), day_start=DAY * (first % 1))
    if not fits_seconds:
        repair = "kept times that may be serial dates, and so in days: if so, format them as dates"
        report.add_repair(repair, column.place(0))
    return None


def _is_round(step: float) -> bool:
    """Whether two significant digits give `step` to 0.1%."""
    return abs(float(f"{step:.2g}") / step - 1) < 0.001


def _is_usual(seconds: float) -> bool:
    """Whether someone would choose to sample at this many seconds."""
    is_whole = seconds < MINUTE and abs(round(seconds) / seconds - 1) < 1e-4
    return bool(is_whole or (abs(seconds / USUAL_SAMPLE_TIMES - 1) < 0.005).any())
