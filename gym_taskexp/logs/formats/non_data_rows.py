"""Finds the rows within and below a text table that hold no sample: comments, headers, footers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from gym_taskexp.logs.formats.column_names import normalise
from gym_taskexp.logs.formats.number_cells import SWITCHES, is_missing, looks_numeric
from gym_taskexp.logs.formats.table import Selection
from gym_taskexp.logs.formats.text_layout import TextLayout
from gym_taskexp.logs.records.column import Indices, Mask
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.request import SIGNAL_ROLES

MAX_FOOTER_ROWS = 50  # more rows of words than this are a sensor that died
MAX_NUMERAL_LENGTH = 100  # the pattern below is slow on longer cells
NUMERAL = re.compile(r"[-+−.,'’:\s\deE]*\d[-+.,'’:\s\deE]*|(?i:[-+]?inf.*)")
TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert)\W*")
STATISTIC = re.compile(r"(?i)(min|max|median|st\w*d|sd|rms|var|count|n\b|σ|∑).*")
UP = -1
DOWN = 1


class RowClassifier:
    """Tells a table's samples from its other rows, by the cells of the selected columns."""

    def __init__(self, layout: TextLayout, selection: Selection) -> None:
        positions = [position for _, position in selection]
        signals = [position for role, position in selection if role in SIGNAL_ROLES]
        # A file that stands beside others may hold only the times.
        self.signals = signals or positions[:1]
        self._layout = layout
        self._roles = {position: role for role, position in selection}
        self._names = {i: normalise(layout.names[i]) for i in positions if layout.names[i]}

    def find_data(
        self, rows: pl.Series, lines: Indices, path: Path, report: ReadReport
    ) -> tuple[Mask, list[int]]:
        """Which rows are data, and the lines on which the header comes again."""
        is_data = np.ones(len(rows), bool)
        headers = []
        suspects = self._suspect_rows(rows)
        for row, cells in zip(suspects, rows.gather(suspects).to_list(), strict=True):
            if self._is_header(cells):
                is_data[row] = False
                headers.append(row)
                report.add_repair("skipped {} repeated header(s)", f"{path}, line {lines[row]}")
            elif _is_comment(cells):
                is_data[row] = False

        # A logger that starts again ends one session with a footer, and puts units below the
        # next one's header.
        searches = [(len(rows) - 1, UP)]
        for header in headers:
            searches += [(header - 1, UP), (header + 1, DOWN)]
        for start, direction in searches:
            if footer := self._footer_rows(rows, is_data, start, direction):
                is_data[footer] = False
                place = f"{path}, line {lines[min(footer)]}"
                report.add_repair("skipped {} row(s) of text or totals", place, len(footer))
        return is_data, lines[headers].tolist()

    def is_footer(self, cells: Sequence[str]) -> bool:
        """Whether a row has words in place of all its signals, or starts with a label."""
        cells = [cell.strip() for cell in cells]
        words = [position for position, cell in enumerate(cells) if _is_word(cell)]
        if not words:
            return False
        present = [position for position in self.signals if position < len(cells)]
        with_values = [i for i in present if i not in words and not is_missing(cells[i])]
        is_short = present != self.signals
        has_word_for_signal = any(position in words for position in present)
        if not with_values and (is_short or has_word_for_signal):
            return True
        first_word = words[0]
        if any(cells[:first_word]):
            return False
        return self._is_label(cells[first_word], first_word, with_values == self.signals)

    def _is_label(self, word: str, position: int, has_all_signals: bool) -> bool:
        """Whether the word that starts a row labels a summary, such as "Total" or "Max"."""
        first_row = self._layout.first_row
        usual_cell = first_row[position] if position < len(first_row) else ""
        if TOTAL.fullmatch(word):
            return not TOTAL.fullmatch(usual_cell)
        role = self._roles.get(position)
        if role == "episode" or not _has_digit(usual_cell):  # words belong in this column
            return False
        if TOTAL.match(word):
            return True
        if _has_digit(word):  # more likely a mistyped number
            return False
        # A stray word in a column that is not read does not spoil a complete sample.
        return role is not None or not has_all_signals or STATISTIC.match(word) is not None

    def _suspect_rows(self, rows: pl.Series) -> pl.Series:
        """The few rows that may be a comment or a header, found without a loop in Python."""
        is_marked = rows.list.first().str.contains("^ *#")
        signal = rows.list.get(self.signals[0], null_on_oob=True)
        has_word = signal.str.contains(r"\p{L}") & ~signal.str.contains(r"\d[eE]")
        return (is_marked | has_word).arg_true()

    def _is_header(self, cells: list[str]) -> bool:
        if self._layout.delimiter == " " and cells[0] in ("#", "%"):
            cells = cells[1:]
        return bool(self._names) and all(
            position < len(cells) and normalise(cells[position].lstrip("\ufeff# ")) == name
            for position, name in self._names.items()
        )

    def _footer_rows(self, rows: pl.Series, is_data: Mask, start: int, direction: int) -> list[int]:
        """The unbroken block of footer rows from `start` on, unless it is too long to be one."""
        footer: list[int] = []
        row = start
        while 0 <= row < len(rows) and is_data[row] and self.is_footer(rows[row].to_list()):
            footer.append(row)
            if len(footer) > MAX_FOOTER_ROWS:
                return []
            row += direction
        has_data_above = row >= 0
        return footer if has_data_above else []


def _is_comment(cells: list[str]) -> bool:
    """#N/A is a missing value, and a sample that is commented out still took its time."""
    is_marked = cells[0].lstrip(" ").startswith("#") and not is_missing(cells[0])
    return is_marked and not any(map(looks_numeric, cells[1:]))


def _is_word(cell: str) -> bool:
    if is_missing(cell) or cell.lower() in SWITCHES:
        return False
    return NUMERAL.fullmatch(cell[:MAX_NUMERAL_LENGTH]) is None


def _has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None
