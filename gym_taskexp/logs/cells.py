"""From the text of cells to numbers, times and episode labels."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.tables import option

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-"})
# Loose on purpose: it tells data from headings, before the decimal mark is known.
NUMBER_OR_TIME = re.compile(
    r"[-+−]?(?:\d+(?:[.,]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?"
    r"|\d{4}-\d\d-\d\d(?:[T ][\d:]+(?:[.,]\d+)?(?:Z|[-+][\d:]+)?)?"
    r"|\d+:\d\d:\d\d(?:[.,]\d+)?"
)
CLOCK_TIME = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
OTHER_DATE = re.compile(r"\d:\d|\d[-/]\d|^\d\d?\.\d\d?\.\d")
ONE_THOUSANDS_GROUP = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")


class CellError(Exception):
    """What is wrong with a cell and how to fix it. The caller knows where the cell is."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def looks_numeric(cell: str) -> bool:
    return NUMBER_OR_TIME.fullmatch(cell.strip()) is not None


def decimal_mark(cell: str) -> str | None:
    """The mark that would be this cell's decimal one, if it has any."""
    last = max(cell.rfind("."), cell.rfind(","))
    if last < 0 or ":" in cell or not looks_numeric(cell):
        return None
    return cell[last] if cell.count(cell[last]) == 1 else None


class Numbers:
    """Reads one column's cells as finite numbers, with NaN for a missing one."""

    def __init__(self, decimal: str, *, decimal_is_given: bool) -> None:
        self.decimal = decimal
        self.other_mark = "," if decimal == "." else "."
        self.decimal_is_given = decimal_is_given

    def parse_plain(self, cells: Sequence[str]) -> Array | None:
        """All `cells` at once, or None if one of them needs a closer look."""
        text = "".join(cells)
        if self.other_mark in text or "_" in text:
            return None
        if self.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), float, len(cells))
            return None if np.isinf(values).any() else values
        return None

    def parse(self, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        # A spreadsheet keeps a number as text behind an apostrophe.
        text = self._ungroup(cell.strip().strip("'").replace("−", "-"))
        if self.other_mark in text and looks_numeric(text):
            raise CellError(
                f"does not fit the decimal mark {self.decimal!r}: use one mark throughout, "
                f"or set {option('decimal')}"
            )
        try:
            # float() would read 1_000, which no logger means as a number.
            value = float(text.replace(",", ".").replace("_", "?"))
        except ValueError:
            raise CellError(
                "is not a number: correct it or leave the cell empty, and delete any footer"
            ) from None
        if math.isinf(value):
            raise CellError("is not finite: correct it, or leave the cell empty")
        return value

    def _ungroup(self, text: str) -> str:
        match = GROUPED.fullmatch(text)
        if match is None or match[2] == self.decimal:
            return text
        if ONE_THOUSANDS_GROUP.fullmatch(text) and not self.decimal_is_given:
            raise CellError(
                f"is ambiguous beside numbers with the decimal mark {self.decimal!r}: "
                f"if {match[2]!r} groups thousands, set {option('decimal')} to {self.decimal!r}"
            )
        return text.replace(match[2], "")


class Times(Numbers):
    """Reads numbers as they are, and ISO date-times and h:mm:ss as seconds."""

    form: str | None = None
    origin: datetime | None = None

    def parse_plain(self, cells: Sequence[str]) -> Array | None:
        # The first cell goes through `parse`, which settles the column's form.
        return super().parse_plain(cells) if self.form == "a number" else None

    def parse(self, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        text = cell.strip()
        if clock := CLOCK_TIME.fullmatch(text):
            self._keep_to("a clock time")
            return 3600 * float(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        if text[4:5] == "-" and text[:4].isdecimal():
            with suppress(ValueError):
                return self._seconds_from_origin(datetime.fromisoformat(text))
        if OTHER_DATE.search(text):
            raise CellError("is not a time: write numbers, or date-times as 2024-01-31T12:00:00.5")
        value = super().parse(cell)
        self._keep_to("a number")
        return value

    def _seconds_from_origin(self, moment: datetime) -> float:
        self._keep_to("a date-time with a zone" if moment.tzinfo else "a date-time with no zone")
        self.origin = self.origin or moment
        return (moment - self.origin).total_seconds()

    def _keep_to(self, form: str) -> None:
        self.form = self.form or form
        if form != self.form:
            raise CellError(f"is {form}, but the first time is {self.form}: use one form")


class Labels:
    """Numbers the episode labels in the order in which they first appear."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def parse_plain(self, cells: Sequence[str]) -> Array | None:
        with suppress(CellError):
            codes = {cell: self.parse(cell) for cell in dict.fromkeys(cells)}
            return np.array([codes[cell] for cell in cells], dtype=float)
        return None

    def parse(self, cell: str) -> float:
        label = cell.strip()
        if label.lower() in ("", "nan"):
            raise CellError("names no episode: give every row its episode")
        # Episode 3 becomes 3.0 on its way through an array of floats.
        label = re.sub(r"^(\d+)[.,]0+$", r"\1", label)
        return self.codes.setdefault(label, len(self.codes))
