"""Dates in any spelling as day numbers, and the choice between day first and month first."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.time.units import DAY, HOUR

# How each month's name starts in the languages of western Europe.
MONTH_SPELLINGS = {
    "jan": "jan|ene|gen",
    "feb": "f[eé][bv]",
    "mar": "m[aä]r|mrz|mrt",
    "apr": "a[pvb]r",
    "may": "ma[yig]|mei",
    "jun": "jun|juin|giu",
    "jul": "jul|juil|lug",
    "aug": "aug|ao[uû]|ago",
    "sep": "se[pt]",
    "oct": "o[ckut]t",
    "nov": "nov",
    "dec": "d[eéi][cz]",
}
FIELD_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d")
LEAP_DAY = r"(feb|\b0?2) 29|29 (feb|0?2\b)"
NO_YEAR = "?"
NEW_YEAR_FALL = 330  # days; a date without a year that goes back further is in the next year


def day_numbers(dates: pl.Series) -> list[pl.Series]:
    """The dates in days, once for each order of day, month and year that fits the most of them.

    A date that does not exist in that order is null.
    """
    spellings = dates.drop_nulls().unique()
    fields = pl.Series([_date_fields(date) for date in spellings], dtype=pl.String)
    # A system log has no year, so it gets one that has all of its days.
    lacks_year = fields.str.ends_with(NO_YEAR).any()
    year, year_length = ("2000", 366) if fields.str.contains(LEAP_DAY).any() else ("2001", 365)
    fields = fields.str.replace(NO_YEAR, year, literal=True)

    parsed = [fields.str.to_date(order, strict=False).cast(pl.Float64) for order in FIELD_ORDERS]
    fewest_failures = min(numbers.null_count() for numbers in parsed)
    candidates = []
    for numbers in parsed:
        if numbers.null_count() > fewest_failures:
            continue
        days = dates.replace_strict(spellings, numbers, default=None, return_dtype=pl.Float64)
        if lacks_year:
            is_new_year = (days.forward_fill().diff() < -NEW_YEAR_FALL).fill_null(False)
            days += year_length * is_new_year.cum_sum().cast(pl.Float64)
        candidates.append(days)
    return candidates


def most_plausible(candidates: Sequence[Array], is_given: Mask) -> Array | None:
    """Of several readings of the same stamps, the one in which time runs on best.

    That is the one that goes back least often, and then the one that covers the least time.
    None means that the choice is open and would change the sample time.
    """
    steps = [np.diff(times[is_given]) for times in candidates]
    falls = [np.count_nonzero(candidate_steps < -HOUR) for candidate_steps in steps]
    likely = [index for index, count in enumerate(falls) if count == min(falls)]
    best = min(likely, key=lambda index: abs(steps[index]).sum())
    is_open = any((steps[index] != steps[best]).any() for index in likely)
    # Between faster samples, the order sets only the length of the gaps.
    if is_open and np.median(steps[best]) >= DAY:
        return None
    return candidates[best]


def _date_fields(date: str) -> str:
    """A date's three fields with spaces between: "Mo, 25. März 2024" gives "25 mar 2024"."""
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", date.lower())
    fields = []
    for word in re.findall(r"\d+|[^\W\d_]+", date):
        if word.isdecimal():
            fields.append(word)
        else:
            fields += [month for month, start in MONTH_SPELLINGS.items() if re.match(start, word)]
    if len(fields) == 2 and re.search("[ /]", date):
        fields.append(NO_YEAR)
    return " ".join(fields)
