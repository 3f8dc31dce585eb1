"""Dates and clock times, as spreadsheets and loggers write them, in seconds."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.tables import DAY, HOUR, Column

DATE_LIKE = r"\d:\d|\d[-/]\d|^\d\d?\. ?\d\d?\. ?\d|^\d{4}\.\d\d?\.\d|^\d{8}[T _]\d|\p{L}{3}.*\d\d"
# The library reads each part; it has no format for a clock past 24 h, nor for optional parts.
STAMP = (
    r"^(?<date>.*?)(?:(?<h>[0-9]+):(?<m>[0-5][0-9])(?::(?<s>[0-5][0-9]))?"
    r"(?<fraction>[.,][0-9]+|:[0-9]{3})?\s*(?:(?i)(?<half>[ap])\.? ?m\b\.?)?"
    r"\s*(?<zone>(?:Z|UTC|GMT)?(?:(?<sign>[-+])(?<zh>[0-9]{1,2}):?(?<zm>[0-9]{2})?(?::00)?)?)"
    r"(?:\s*[A-Z]{2,4}T\b)?(?<after>\b.*)?)?$"
)
CLOCK_WITHOUT_COLONS = r"^(.{8,}?)[T _](\d\d)(?:[-.]?(\d\d))(?:[-.]?(\d\d))?"
ELAPSED_DAYS = r"^([0-9]+) days?,? "
MONTHS = {
    **{"jan": "jan|ene|gen", "feb": "f[eé][bv]", "mar": "m[aä]r|mrz|mrt", "apr": "a[pvb]r"},
    **{"may": "ma[yig]|mei", "jun": "jun|juin|giu", "jul": "jul|juil|lug", "aug": "aug|ao[uû]|ago"},
    **{"sep": "se[pt]", "oct": "o[ckut]t", "nov": "nov", "dec": "d[eéi][cz]"},
}
ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d")
EXAMPLE = "2024-01-31T12:00:00.5"


def read_stamps(
    column: Column, cells: pl.Series, dates: pl.Series | None, account: Account
) -> Column:
    """Seconds from the first cell; null is missing. `dates` go with bare clock times."""
    if dates is not None:  # beside a date, 23.58.00 is a clock time
        cells = cells.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)\b", "$1:$2:$3")
    parts, first = _parts(cells), cells.is_not_null().arg_true()[0]
    form = parts.select(
        pl.struct(has_date=pl.col("date") != "", has_zone=pl.col("zone").fill_null("") != "")
    ).to_series()
    is_unlike = (form != form.gather([first])) & cells.is_not_null()
    problem = f"is not a time like the first, {brief(cells[first], 40)}: use one form"
    column.refuse(is_unlike, cells, problem)
    if form[first]["has_date"]:
        return _dated(column, cells, parts)
    if dates is not None:
        days = _parts(dates.set(dates == "", None).forward_fill())["date"]
        try:
            return _dated(column, cells, parts.with_columns(days))
        except InputError:
            account.note("ignored a column of dates that could not be read", column.path)

    is_short = parts["s"].is_null() & parts["half"].is_null() & cells.is_not_null()
    in_minutes = bool(is_short[first] and parts["fraction"].is_not_null().any())
    if in_minutes:  # a spreadsheet's mm:ss.0
        column.refuse(parts["s"].is_not_null(), cells, problem)
        parts = parts.with_columns(h=pl.col("h") * 0, m="h", s="m")
    else:
        column.refuse(is_short, cells, "may be h:mm or mm:ss: write h:mm:ss")
    whole, fraction = _clock(parts)
    column.refuse(whole > 1e15, cells, "is too large for a time: correct it")
    return replace(
        column, values=whole + fraction, day_start=0.0, period=HOUR if in_minutes else DAY
    )


def _parts(cells: pl.Series) -> pl.DataFrame:
    if not cells.str.contains(":", literal=True).any():
        cells = cells.str.replace(CLOCK_WITHOUT_COLONS, "$1 $2:$3:$4").str.strip_chars_end(":")
    cells = cells.str.replace(r"(/\d{4}):", "$1 ")  # as web servers join the two
    days = cells.str.extract(ELAPSED_DAYS).cast(pl.Float64).fill_null(0)
    cells = cells.str.replace(ELAPSED_DAYS, "")
    return (
        cells.str.extract_groups(STAMP)
        .struct.unnest()
        .with_columns(
            pl.col("m", "s", "zh", "zm").cast(pl.Float64),
            h=pl.col("h").cast(pl.Float64) + 24 * days,
            date=(pl.col("date") + " " + pl.col("after").fill_null("")).str.strip_chars(),
            fraction=("0." + pl.col("fraction").str.slice(1)).cast(pl.Float64),
        )
    )


def _clock(parts: pl.DataFrame) -> tuple[Array, Array]:
    """The whole seconds since midnight, and their fraction. A date alone stands for midnight."""
    h, m, s, zh, zm = (pl.col(name).fill_null(0) for name in ("h", "m", "s", "zh", "zm"))
    half = pl.col("half").str.to_lowercase()
    hours = pl.when(half.is_null()).then(h).otherwise(h % 12 + 12 * (half == "p"))
    offset = pl.when(pl.col("sign") == "-").then(-1).otherwise(1) * (HOUR * zh + 60 * zm)
    whole = pl.when(pl.col("date").is_not_null()).then(HOUR * hours + 60 * m + s - offset)
    return parts.select(whole).to_series().to_numpy(), parts["fraction"].fill_null(0).to_numpy()


def _dated(column: Column, cells: pl.Series, parts: pl.DataFrame) -> Column:
    """Day, month and year are in the order in which all dates exist and time runs on best."""
    is_given, first = cells.is_not_null().to_numpy(), cells.is_not_null().arg_true()[0]
    spelled = parts["date"].drop_nulls().unique()
    plain = pl.Series([_plain_date(date) for date in spelled], dtype=pl.String)
    # A system log has no year, so it gets one that has all of its days.
    is_yearless = plain.str.ends_with("?").any()
    is_leap = plain.str.contains(r"(feb|\b0?2) 29|29 (feb|0?2\b)").any()
    plain = plain.str.replace("?", "2000" if is_leap else "2001", literal=True)
    days = [plain.str.to_date(order, strict=False).cast(pl.Float64) for order in ORDERS]
    fewest = min(reading.null_count() for reading in days)
    whole, fraction = _clock(parts)
    readings = []
    for reading in (reading for reading in days if reading.null_count() == fewest):
        day = parts["date"].replace_strict(spelled, reading, default=None, return_dtype=pl.Float64)
        is_wrong = (
            day.is_null()
            | (parts["h"] > 24)
            | (parts["s"].is_null() & parts["fraction"].is_not_null())
        )
        problem = f"is not a time: use one form, such as {EXAMPLE}, or numbers"
        column.refuse(is_wrong.fill_null(False).to_numpy() & is_given, cells, problem)
        seconds = DAY * day.to_numpy() + whole
        if is_yearless:
            new_years = (day.forward_fill().diff() < -330).fill_null(False).cum_sum()
            seconds += DAY * (365 + is_leap) * new_years.to_numpy().astype(float)
        nanoseconds = 1e9 * (seconds - seconds[first]) + np.rint(1e9 * (fraction - fraction[first]))
        readings.append(np.where(is_given, nanoseconds / 1e9, np.nan))

    steps = [np.diff(reading[is_given]) for reading in readings]
    falls = [int((step < -HOUR).sum()) for step in steps]
    likely = [index for index, count in enumerate(falls) if count == min(falls)]
    best = min(likely, key=lambda index: abs(steps[index]).sum())
    # Between faster samples, the order sets only the length of the gaps.
    if (
        any((steps[index] != steps[best]).any() for index in likely)
        and np.median(steps[best]) >= DAY
    ):
        problem = "may have its day or its month first: write dates as 2024-01-31"
        column.refuse(is_given, cells, problem)
    day_start = None if parts["zone"][first] else whole[first] + fraction[first]
    return replace(column, values=readings[best], day_start=day_start)


def _plain_date(date: str) -> str:
    """The three parts of a date, without separators and the day of the week."""
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", date.lower())
    words: list[str] = []
    for word in re.findall(r"\d+|[^\W\d_]+", date):
        months = [month for month, spellings in MONTHS.items() if re.match(spellings, word)]
        words += [word] if word.isdecimal() else months
    return " ".join([*words, "?"] if len(words) == 2 and re.search("[ /]", date) else words)
