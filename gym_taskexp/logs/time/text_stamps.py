"""Dates and clock times that are written as text, in seconds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.records.column import MAX_QUOTED, Column
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.time.calendar_dates import day_numbers, most_plausible
from gym_taskexp.logs.time.units import DAY, HOUR, MINUTE

LOOKS_LIKE_STAMP = r"""(?x)
      \d:\d                         # 12:00
    | \d[-/]\d                      # 2024-01-31, 1/31/24
    | ^\d\d?\.\x20?\d\d?\.\x20?\d   # 31.1.2024
    | ^\d{4}\.\d\d?\.\d             # 2024.01.31
    | ^\d{8}[T\x20_]\d              # 20240131T1200
    | \p{L}{3}.*\d\d                # Jan 31
"""
# Polars has no format for a clock past 24 h, nor for optional parts, so it reads only the date.
STAMP = r"""(?x)
    ^(?<date>.*?)
    (?:
        (?<hour>[0-9]+) : (?<minute>[0-5][0-9]) (?: :(?<second>[0-5][0-9]) )?
        (?<fraction> [.,][0-9]+ | :[0-9]{3} )?
        \s* (?: (?i)(?<am_pm>[ap]) \.?\x20?m\b\.? )?
        \s* (?<zone>
            (?:Z|UTC|GMT)?
            (?: (?<zone_sign>[-+]) (?<zone_hour>[0-9]{1,2}) :? (?<zone_minute>[0-9]{2})? (?::00)? )?
        )
        (?: \s*[A-Z]{2,4}T\b )?     # a zone's name, such as CET, which is ignored
        (?<rest_of_date>\b.*)?
    )?$
"""
CLOCK_WITHOUT_COLONS = r"^(.{8,}?)[T _](\d\d)(?:[-.]?(\d\d))(?:[-.]?(\d\d))?"
CLOCK_WITH_POINTS = r"^(\d\d?)\.(\d\d)\.(\d\d)\b"
ELAPSED_DAYS = r"^([0-9]+) days?,? "

MAX_SECONDS = 1e15  # past this, a float no longer holds a fraction of a second


def are_stamps(cells: pl.Series) -> bool:
    """Whether the first of the cells is a date or a clock time, and not a number."""
    return cells.drop_nulls().head(1).str.contains(LOOKS_LIKE_STAMP).any()


def read_text_stamps(
    column: Column, cells: pl.Series, dates: pl.Series | None, report: ReadReport
) -> Column:
    """`column` with its `cells` in seconds. A null is missing. `dates` go with bare clock times."""
    if dates is not None:  # beside a date, 23.58.00 is a clock time
        cells = cells.str.replace(CLOCK_WITH_POINTS, "$1:$2:$3")
    parts = _split_stamps(cells)
    _check_one_form(column, cells, parts)
    if parts["date"][_first_given(cells)]:
        return _read_dated(column, cells, parts)
    if dates is not None:
        # A date may be written only where it changes.
        every_date = dates.set(dates == "", None).forward_fill()
        dated_parts = parts.with_columns(_split_stamps(every_date)["date"])
        try:
            return _read_dated(column, cells, dated_parts)
        except InputError:
            report.add_repair("ignored a column of dates that could not be read", column.path)
    return _read_clock_times(column, cells, parts)


def _first_given(cells: pl.Series) -> int:
    return cells.is_not_null().arg_true()[0]


def _split_stamps(cells: pl.Series) -> pl.DataFrame:
    """One column for each group of `STAMP`, with the clock's parts as numbers."""
    if not cells.str.contains(":", literal=True).any():
        cells = cells.str.replace(CLOCK_WITHOUT_COLONS, "$1 $2:$3:$4").str.strip_chars_end(":")
    cells = cells.str.replace(r"(/\d{4}):", "$1 ")  # web servers write 31/Jan/2024:12:00:00
    elapsed_days = cells.str.extract(ELAPSED_DAYS).cast(pl.Float64).fill_null(0)
    cells = cells.str.replace(ELAPSED_DAYS, "")
    parts = cells.str.extract_groups(STAMP).struct.unnest()
    return parts.with_columns(
        pl.col("minute", "second", "zone_hour", "zone_minute").cast(pl.Float64),
        hour=pl.col("hour").cast(pl.Float64) + 24 * elapsed_days,
        date=(pl.col("date") + " " + pl.col("rest_of_date").fill_null("")).str.strip_chars(),
        fraction=("0." + pl.col("fraction").str.slice(1)).cast(pl.Float64),
    )


def _check_one_form(column: Column, cells: pl.Series, parts: pl.DataFrame) -> None:
    """Every stamp must have a date if the first has, and likewise a zone."""
    forms = parts.select(
        pl.struct(has_date=pl.col("date") != "", has_zone=pl.col("zone").fill_null("") != "")
    ).to_series()
    differs = (forms != forms.gather([_first_given(cells)])) & cells.is_not_null()
    column.refuse_any(differs, cells, _unlike_first(cells))


def _unlike_first(cells: pl.Series) -> str:
    first = brief(cells[_first_given(cells)], MAX_QUOTED)
    return f"is not a time like the first, {first}: use one form"


def _seconds_of_day(parts: pl.DataFrame) -> tuple[Array, Array]:
    """The whole seconds since midnight, and their fraction. A date alone stands for midnight."""

    def part(name: str) -> pl.Expr:
        return pl.col(name).fill_null(0)

    am_pm = pl.col("am_pm").str.to_lowercase()
    hour_of_12 = part("hour") % 12 + 12 * (am_pm == "p")
    hour = pl.when(am_pm.is_null()).then(part("hour")).otherwise(hour_of_12)
    zone_sign = pl.when(pl.col("zone_sign") == "-").then(-1).otherwise(1)
    zone_offset = zone_sign * (HOUR * part("zone_hour") + MINUTE * part("zone_minute"))
    seconds = HOUR * hour + MINUTE * part("minute") + part("second") - zone_offset
    whole = parts.select(pl.when(pl.col("date").is_not_null()).then(seconds)).to_series()
    return whole.to_numpy(), parts["fraction"].fill_null(0).to_numpy()


def _read_clock_times(column: Column, cells: pl.Series, parts: pl.DataFrame) -> Column:
    """Stamps without dates, in seconds since midnight."""
    has_two_fields = parts["second"].is_null() & parts["am_pm"].is_null() & cells.is_not_null()
    if has_two_fields[_first_given(cells)] and parts["fraction"].is_not_null().any():
        # A spreadsheet's mm:ss.0, whose fields were taken for hours and minutes.
        column.refuse_any(parts["second"].is_not_null(), cells, _unlike_first(cells))
        parts = parts.with_columns(hour=pl.lit(0.0), minute="hour", second="minute")
        period = HOUR
    else:
        column.refuse_any(has_two_fields, cells, "may be h:mm or mm:ss: write h:mm:ss")
        period = DAY
    whole, fraction = _seconds_of_day(parts)
    column.refuse_any(whole > MAX_SECONDS, cells, "is too large for a time: correct it")
    return replace(column, values=whole + fraction, day_start=0.0, period=period)


def _read_dated(column: Column, cells: pl.Series, parts: pl.DataFrame) -> Column:
    """Stamps with dates, in seconds from the first."""
    is_given = cells.is_not_null().to_numpy()
    first = _first_given(cells)
    whole, fraction = _seconds_of_day(parts)
    has_minute_fraction = parts["second"].is_null() & parts["fraction"].is_not_null()
    is_bad_clock = (parts["hour"] > 24) | has_minute_fraction
    problem = "is not a time: use one form, such as 2024-01-31T12:00:00.5, or numbers"

    candidates = []
    for days in day_numbers(parts["date"]):
        is_wrong = (days.is_null() | is_bad_clock).fill_null(False).to_numpy()
        column.refuse_any(is_wrong & is_given, cells, problem)
        seconds = DAY * days.to_numpy() + whole
        # The fractions are kept apart until the large part has been subtracted.
        nanoseconds = 1e9 * (seconds - seconds[first]) + np.rint(1e9 * (fraction - fraction[first]))
        candidates.append(np.where(is_given, nanoseconds / 1e9, np.nan))

    times = most_plausible(candidates, is_given)
    if times is None:
        problem = "may have its day or its month first: write dates as 2024-01-31"
        raise column.cell_error(first, cells, problem)
    # Stamps with a UTC offset are never set back, so they are not treated as a wall clock.
    if parts["zone"][first]:
        return replace(column, values=times, has_utc_offset=True)
    return replace(column, values=times, day_start=whole[first] + fraction[first])
