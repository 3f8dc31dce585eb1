"""The rows within and below a table that hold no sample: comments, headers and footers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from gym_taskexp.logs.account import Account
from gym_taskexp.logs.cells import SWITCHES, is_missing, looks_numeric
from gym_taskexp.logs.layout import Layout
from gym_taskexp.logs.tables import Mask, Picks, Rows, fold

# More rows of words than this are a sensor that died.
MAX_FOOTER_ROWS = 50
NUMERAL = re.compile(r"[-+−.,'’:\s\deE]*\d[-+.,'’:\s\deE]*|(?i:[-+]?inf.*)")
TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|mittelwert)\W*")
STATISTIC = re.compile(r"(?i)(min|max|median|st\w*d|sd|rms|var|count|n\b|σ|∑).*")


class Margins:
    def __init__(self, layout: Layout, picks: Picks) -> None:
        self.layout = layout
        self.signals = [i for role, i in picks if role in ("states", "inputs")] or [picks[0][1]]
        self.roles = {index: role for role, index in picks}
        self.named = {i: fold(layout.names[i]) for _, i in picks if layout.names[i]}

    def find(
        self, rows: pl.Series, lines: Rows, path: Path, account: Account
    ) -> tuple[Mask, list[int]]:
        """Which rows are data, and the lines on which the header comes again."""
        is_kept, headers = np.ones(len(rows), bool), []
        is_marked = rows.list.first().str.contains("^ *#")
        is_named = rows.list.get(self.signals[0], null_on_oob=True).str.contains(r"\p{L}")
        is_named &= ~rows.list.get(self.signals[0], null_on_oob=True).str.contains(r"\d[eE]")
        suspects = (is_marked | is_named).arg_true()
        for row, cells in zip(suspects, rows.gather(suspects).to_list(), strict=True):
            if self._is_header(cells):
                headers.append(row)
                account.note("skipped {} repeated header(s)", f"{path}, line {lines[row]}")
            # A row that is commented out still took a sample's time, and #N/A is a missing value.
            elif not _is_comment(cells):
                continue
            is_kept[row] = False

        # A logger that starts again ends one session with a footer, and titles the next.
        for edge, way in [(len(rows), -1), *((row, way) for row in headers for way in (-1, 1))]:
            words: list[int] = []
            row = edge + way
            while 0 <= row < len(rows) and is_kept[row] and len(words) <= MAX_FOOTER_ROWS:
                if not self.is_footer(rows[row].to_list()):
                    break
                words.append(row)
                row += way
            if words and len(words) <= MAX_FOOTER_ROWS and row >= 0:
                is_kept[words] = False
                place = f"{path}, line {lines[min(words)]}"
                account.note("skipped {} row(s) of text or totals", place, len(words))
        return is_kept, lines[headers].tolist()

    def is_footer(self, cells: Sequence[str]) -> bool:
        """Whether the row has words in place of all its signals, or starts with a label."""
        cells = [cell.strip() for cell in cells]
        words = [index for index, cell in enumerate(cells) if _is_word(cell)]
        if not words:
            return False
        present = [index for index in self.signals if index < len(cells)]
        values = [index for index in present if index not in words and not is_missing(cells[index])]
        if not values and (present != self.signals or not {*words}.isdisjoint(present)):
            return True
        at, role = words[0], self.roles.get(words[0])
        label, above = cells[at], "".join(self.layout.first_row[at : at + 1])
        if any(cells[:at]):
            return False
        if TOTAL.fullmatch(label):
            return not TOTAL.fullmatch(above)
        replaces_digits = re.search(r"\d", above) and (
            TOTAL.match(label) or not re.search(r"\d", label)
        )
        is_no_sample = (
            role or values != self.signals or STATISTIC.match(label) or TOTAL.match(label)
        )
        return bool(replaces_digits and is_no_sample and role != "episode")

    def _is_header(self, cells: list[str]) -> bool:
        if self.layout.delimiter == " " and cells[0] in ("#", "%"):
            cells = cells[1:]
        return bool(self.named) and all(
            index < len(cells) and fold(cells[index].lstrip("\ufeff# ")) == name
            for index, name in self.named.items()
        )


def _is_comment(cells: list[str]) -> bool:
    is_marked = cells[0].lstrip(" ").startswith("#") and not is_missing(cells[0])
    return is_marked and not any(map(looks_numeric, cells[1:]))


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or cell.lower() in SWITCHES or NUMERAL.fullmatch(cell[:100]))
