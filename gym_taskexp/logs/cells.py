"""From a table's cells to columns of numbers, times and episode labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.dates import DATE_LIKE, read_stamps
from gym_taskexp.logs.serials import from_numeric_dates
from gym_taskexp.logs.tables import Column, Request, option

MISSING = (
    *("", "nan", "-nan", "na", "n/a", "<na>", "nat", "null", "none", "-"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
)
SWITCHES = {
    **dict.fromkeys(("true", "on", "yes", "high", "enabled", "wahr", "ein", "vrai"), 1.0),
    **dict.fromkeys(("false", "off", "no", "low", "disabled", "falsch", "aus", "faux"), 0.0),
}
MAX_TIME = 1e300  # differences must stay finite
# Loose on purpose: they tell data from headings, before the decimal mark is known.
NUMBER = r"[-+−]?(?:\d+(?:[.,]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?"
NUMBER_OR_TIME = re.compile(
    NUMBER + r"|\d{4}-\d\d-\d\d(?:[T ][\d:]+(?:[.,]\d+)?(?:Z|[-+][\d:]+)?)?"
    r"|\d+:\d\d:\d\d(?:[.,]\d+)?"
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_numeric(cell: str) -> bool:
    return NUMBER_OR_TIME.fullmatch(cell.strip()) is not None


def fill_columns(
    blanks: Sequence[Column], cells: Sequence[pl.Series], request: Request, doubtful: str = ","
) -> list[Column]:
    """The `blanks` with the values of their `cells`, which are floats or text.

    In a number such as 1,234, a `doubtful` mark does not show that it is the decimal one.
    """
    pairs = [(blank, _trimmed(raw)) for blank, raw in zip(blanks, cells, strict=True)]
    texts = [(c, raw) for c, raw in pairs if raw.dtype == pl.String and c.role != "episode"]
    has_floats = len(texts) < sum(column.role != "episode" for column in blanks)
    decimal = request.decimal or ("." if has_floats else _find_decimal(texts, doubtful))
    dates = next((raw for column, raw in pairs if column.role == "date"), None)

    def filled(column: Column, raw: pl.Series) -> Column:
        if column.role == "episode":
            return _labels(column, raw)
        if column.role == "date":
            return column
        if column.role == "time" and raw.dtype == pl.String:
            raw = raw.set(raw.str.to_lowercase().is_in(MISSING), None)
            if raw.drop_nulls().head(1).str.contains(DATE_LIKE).any():
                return read_stamps(column, raw, dates, request.account)
        if raw.dtype == pl.String:
            values = _numbers(column, raw, decimal, is_given=request.decimal is not None)
        else:
            values = raw.to_numpy()
        column.refuse(np.isinf(values), raw, "is not finite: correct it, or leave the cell empty")
        column = replace(column, values=values)
        if column.role != "time":
            return column
        column.refuse(abs(values) > MAX_TIME, raw, "is too large for a time: correct it")
        return from_numeric_dates(column, dates, request.account)

    return [filled(*pair) for pair in pairs]


def _trimmed(cells: pl.Series) -> pl.Series:
    return cells.fill_null("").str.strip_chars() if cells.dtype == pl.String else cells


def _find_decimal(texts: Sequence[tuple[Column, pl.Series]], doubtful: str) -> str:
    """The decimal mark of the first number that can be read in only one way."""
    for rows in (100, None):
        marks, doubts = [], []
        for order, (_, cells) in enumerate(texts):
            head = cells.slice(0, rows)
            is_number = head.str.contains(f"^{NUMBER}$")
            is_doubtful = head.str.contains(_one_group(doubtful))
            doubts.append(is_doubtful)
            for mark in ".,":
                is_last = head.str.contains(f"^[^{mark}]*[{mark}][^.,]*$")
                shown = (is_number & is_last & ~is_doubtful).arg_true()
                marks += [(row, order, mark) for row in shown.head(1)]
        if marks:
            return min(marks)[2]
    for (column, cells), is_doubtful in zip(texts, doubts, strict=True):
        for row in is_doubtful.arg_true().head(1):
            raise InputError(
                f"{column.place(row)}: in {cells[row]!r}, {cells[row][-4]!r} may mark decimals or "
                f"group thousands: set {option('decimal')} to ',' or '.'"
            )
    return "."


def _one_group(marks: str) -> str:
    return rf"^[-+−]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$"


def _numbers(column: Column, cells: pl.Series, decimal: str, *, is_given: bool) -> Array:
    """NaN where a value is missing."""
    other = "," if decimal == "." else "."

    def parsed(text: pl.Series) -> pl.Series:
        if decimal == ",":
            text = text.str.replace_many([",", "."], [".", "?"])
        return text.cast(pl.Float64, strict=False)

    values = parsed(cells)
    rows = values.is_null().arg_true()
    unread = cells.gather(rows).fill_null("")
    # A spreadsheet keeps a number as text behind an apostrophe.
    text = unread.str.to_lowercase().str.strip_chars("' ")
    text = text.str.replace_many(["−", "－", "．", "，"], ["-", "-", ".", ","])
    text = text.str.replace(r"^\((\d[^()]*)\)$|^(\d.*)-$", "-${1}${2}")  # as accountants write it
    for digit in text.str.extract_all(r"[\d--0-9]").explode().drop_nulls().unique():
        text = text.str.replace_all(digit, str(int(digit)))
    group = rf"[{other}'’\s]"
    is_grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?$")
    numbers = parsed(text.str.replace_all(group, "").zip_with(is_grouped, text))
    # Beside 37.5, "on" has no value, and "off" may be the sensor.
    if (is_switch := text.is_in(list(SWITCHES))).any():
        is_binary = values.drop_nulls().drop_nans().is_in([0.0, 1.0]).all()
        switches = text.replace_strict(SWITCHES, default=None, return_dtype=pl.Float64)
        numbers = numbers.fill_null(switches) if is_binary else numbers
    is_wrong = numbers.is_null() & ~unread.str.to_lowercase().is_in(MISSING)
    # 1,250.5 shows what the comma in 1,250 is.
    is_shown = is_given or (is_grouped & text.str.contains(rf"[{other}].*[.,]")).any()
    problems = {
        f"is ambiguous beside numbers with the decimal mark {decimal!r}: if {other!r} groups "
        f"thousands, set {option('decimal')} to {decimal!r}": (
            text.str.contains(_one_group(other)) & (not is_shown)
        ),
        f"does not fit the decimal mark {decimal!r}: use one mark throughout, "
        f"or set {option('decimal')}": is_wrong & text.str.contains(f"^{NUMBER}$"),
        "stands among other numbers than 0 and 1: write its value": is_wrong & is_switch,
        "is not a number: correct it, or leave the cell empty": is_wrong,
    }
    for problem, has_it in problems.items():
        for row in rows.filter(has_it).head(1):
            raise InputError(f"{column.place(row)}: {brief(cells[row], 40)} {problem}")
    return values.scatter(rows, numbers).to_numpy()


def _labels(column: Column, cells: pl.Series) -> Column:
    """The labels are numbered in the order in which they first appear."""
    is_absent = cells.str.to_lowercase().is_in(["", "nan"])
    column.refuse(is_absent, cells, "names no episode: give every row its episode")
    # Episode 3 becomes 3.0 on its way through an array of floats.
    cells = cells.str.replace(r"^(\d+)[.,]0+$", "$1")
    labels = cells.unique(maintain_order=True)
    codes = cells.cast(pl.Enum(labels)).to_physical().cast(pl.Float64)
    return replace(column, values=codes.to_numpy(), labels=labels.to_list())
