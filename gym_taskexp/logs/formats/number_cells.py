"""Numbers as people write them: either decimal mark, thousands groups, switches and gaps."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.records.column import Column
from gym_taskexp.logs.records.request import option

SPREADSHEET_ERRORS = ("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
MISSING = ("", "nan", "-nan", "na", "n/a", "<na>", "nat", "null", "none", "-", *SPREADSHEET_ERRORS)
ON_WORDS = ("true", "on", "yes", "high", "enabled", "wahr", "ein", "vrai")
OFF_WORDS = ("false", "off", "no", "low", "disabled", "falsch", "aus", "faux")
SWITCHES = dict.fromkeys(ON_WORDS, 1.0) | dict.fromkeys(OFF_WORDS, 0.0)

# These are loose on purpose: they tell data from headings, before the decimal mark is known.
NUMBER = r"[-+−]?(?:\d+(?:[.,]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?"
ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ][\d:]+(?:[.,]\d+)?(?:Z|[-+][\d:]+)?)?"
CLOCK_TIME = r"\d+:\d\d:\d\d(?:[.,]\d+)?"
NUMBER_OR_TIME = re.compile(f"{NUMBER}|{ISO_DATE}|{CLOCK_TIME}")

TYPOGRAPHIC_SIGNS = {"−": "-", "－": "-", "．": ".", "，": ","}
ACCOUNTING_MINUS = r"^\((\d[^()]*)\)$|^(\d.*)-$"  # (2) and 2-
NON_ASCII_DIGIT = r"[\d--0-9]"
FIRST_ROWS = 100  # most files show their decimal mark within these


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_numeric(cell: str) -> bool:
    return NUMBER_OR_TIME.fullmatch(cell.strip()) is not None


def find_decimal_mark(columns: Sequence[tuple[Column, pl.Series]], ambiguous_marks: str) -> str:
    """The decimal mark of the first number that can be read in only one way."""
    ambiguous = _one_group_pattern(ambiguous_marks)
    whole = [cells for _, cells in columns]
    heads = [cells.head(FIRST_ROWS) for cells in whole]
    if mark := _first_clear_mark(heads, ambiguous) or _first_clear_mark(whole, ambiguous):
        return mark
    for column, cells in columns:
        rows = cells.str.contains(ambiguous).arg_true()
        if len(rows):
            cell = cells[rows[0]]
            raise InputError(
                f"{column.place(rows[0])}: in {cell!r}, {cell[-4]!r} may mark decimals or "
                f"group thousands: set {option('decimal')} to ',' or '.'"
            )
    return "."


def _first_clear_mark(columns: Sequence[pl.Series], ambiguous: str) -> str | None:
    """The decimal mark that comes first, by row and then by column, in an unambiguous number."""
    sightings = []
    for position, cells in enumerate(columns):
        is_clear = cells.str.contains(f"^{NUMBER}$") & ~cells.str.contains(ambiguous)
        for mark in ".,":
            is_last_mark = cells.str.contains(f"^[^{mark}]*[{mark}][^.,]*$")
            rows = (is_clear & is_last_mark).arg_true()
            if len(rows):
                sightings.append((rows[0], position, mark))
    if not sightings:
        return None
    _, _, mark = min(sightings)
    return mark


def _one_group_pattern(marks: str) -> str:
    """Matches a number such as 1,234, whose one mark may group thousands."""
    return rf"^[-+−]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$"


def parse_numbers(column: Column, cells: pl.Series, decimal: str, *, is_mark_given: bool) -> Array:
    """The cells as floats, with NaN where a value is missing."""
    values = _to_floats(cells, decimal)
    # Only the cells that polars could not read get the slower treatment below.
    rows = values.is_null().arg_true()
    unread = cells.gather(rows).fill_null("").str.to_lowercase()
    text = _in_plain_characters(unread)

    thousands = "," if decimal == "." else "."
    separator = rf"[{thousands}'’\s]"
    is_grouped = text.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{decimal}]\d*)?$")
    ungrouped = text.str.replace_all(separator, "").zip_with(is_grouped, text)
    numbers = _to_floats(ungrouped, decimal)

    # Switches count only among zeros and ones: beside 37.5, "on" has no value.
    is_switch = text.is_in(list(SWITCHES))
    if is_switch.any() and values.drop_nulls().drop_nans().is_in([0.0, 1.0]).all():
        switches = text.replace_strict(SWITCHES, default=None, return_dtype=pl.Float64)
        numbers = numbers.fill_null(switches)

    def refuse_any(is_wrong: pl.Series, problem: str) -> None:
        if is_wrong.any():
            raise column.cell_error(rows.filter(is_wrong)[0], cells, problem)

    # One number such as 1,250.5 shows what the comma in 1,250 is.
    has_second_mark = is_grouped & text.str.contains(rf"[{thousands}].*[.,]")
    if not is_mark_given and not has_second_mark.any():
        refuse_any(
            text.str.contains(_one_group_pattern(thousands)),
            f"is ambiguous beside numbers with the decimal mark {decimal!r}: "
            f"if {thousands!r} groups thousands, set {option('decimal')} to {decimal!r}",
        )
    is_unreadable = numbers.is_null() & ~unread.is_in(MISSING)
    refuse_any(
        is_unreadable & text.str.contains(f"^{NUMBER}$"),
        f"does not fit the decimal mark {decimal!r}: use one mark throughout, "
        f"or set {option('decimal')}",
    )
    refuse_any(
        is_unreadable & is_switch, "stands among other numbers than 0 and 1: write its value"
    )
    refuse_any(is_unreadable, "is not a number: correct it, or leave the cell empty")
    return values.scatter(rows, numbers).to_numpy()


def _to_floats(text: pl.Series, decimal: str) -> pl.Series:
    """Null where the text is no plain number with this decimal mark."""
    if decimal == ",":
        text = text.str.replace_many({",": ".", ".": "?"})  # a point must then fail to parse
    return text.cast(pl.Float64, strict=False)


def _in_plain_characters(text: pl.Series) -> pl.Series:
    """Numbers with ASCII digits and signs, and their minus in front."""
    text = text.str.strip_chars("' ")  # a spreadsheet keeps a number as text behind an apostrophe
    text = text.str.replace_many(TYPOGRAPHIC_SIGNS)
    text = text.str.replace(ACCOUNTING_MINUS, "-${1}${2}")
    for digit in text.str.extract_all(NON_ASCII_DIGIT).explode().drop_nulls().unique():
        text = text.str.replace_all(digit, str(int(digit)))
    return text
