"""Tells a text table's header from its title, its units and its data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from gym_taskexp.logs.formats.column_names import normalise
from gym_taskexp.logs.formats.number_cells import is_missing, looks_numeric

STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d\S*")


class TextRow(NamedTuple):
    line: int
    cells: list[str]

    def at(self, positions: Sequence[int]) -> list[str]:
        """The cells at those of the `positions` that the row has."""
        return [self.cells[position] for position in positions if position < len(self.cells)]


def split_header(
    rows: list[TextRow], wanted: Sequence[str]
) -> tuple[TextRow | None, list[TextRow]]:
    """The header, if there is one, and the rows of data. `wanted` are the requested names."""
    numeric = numeric_columns(rows)
    if not numeric:
        return None, []

    named = _row_with_names(rows, wanted, numeric)
    if named is not None:
        start = named + 1
        while start < len(rows) and _is_units(rows[start], numeric):
            start += 1
        return rows[named], rows[start:]

    # No name to go by: the header is the fullest row above the first row of data.
    start = next((index for index, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    if start + 1 < len(rows) and _numbers_the_columns(rows[start], rows[start + 1]):
        return rows[start], rows[start + 1 :]
    candidates = [row for row in rows[:start] if _could_be_header(row, numeric)]
    header = max(candidates, key=lambda row: sum(map(bool, row.cells)), default=None)
    return header, rows[start:]


def column_names(header: TextRow, wanted: Sequence[str]) -> list[str]:
    """The header's cells, without the comment mark that `numpy.savetxt` puts before them."""
    first = header.cells[0]
    if first.startswith("#") and first not in wanted:
        return [cell.removeprefix("#").strip() for cell in header.cells]
    return header.cells


def numeric_columns(rows: Sequence[TextRow]) -> list[int]:
    """The columns that hold a number in most of the rows that are rich in numbers."""
    by_row = [[i for i, cell in enumerate(row.cells) if looks_numeric(cell)] for row in rows]
    most = max(map(len, by_row), default=0)
    rich_rows = [positions for positions in by_row if len(positions) >= most / 2]
    counts = Counter(position for positions in rich_rows for position in positions)
    return [position for position, count in counts.items() if count > len(rich_rows) / 2]


def _row_with_names(
    rows: Sequence[TextRow], wanted: Sequence[str], numeric: list[int]
) -> int | None:
    """The index of the row with the most `wanted` names; of several, the last before any data."""
    keys = set(map(normalise, wanted))

    def count_names(row: TextRow) -> int:
        if all(map(looks_numeric, row.cells)):
            return 0
        return len(keys.intersection(map(normalise, column_names(row, wanted))))

    counts = [count_names(row) for row in rows]
    most = max(counts)
    if most == 0:
        return None
    header = counts.index(most)
    for index in range(header + 1, len(rows)):
        if counts[index] == most:
            header = index
        elif _is_data(rows[index], numeric):
            break
    return header


def _is_data(row: TextRow, numeric: list[int]) -> bool:
    """Mistyped and missing numbers count as data, to be reported rather than skipped."""
    cells = [cell for cell in row.at(numeric) if cell]
    if not cells:
        return False
    numbers = sum(bool(STARTS_AS_NUMBER.fullmatch(cell) or looks_numeric(cell)) for cell in cells)
    words = len(cells) - numbers - sum(map(is_missing, cells))
    return words == 0 or numbers > words


def _is_units(row: TextRow, numeric: list[int]) -> bool:
    """Whether `row` has some words, and no number but 1, which is the unit of a pure number."""
    cells = row.at(numeric)
    if set(cells) == {"-"}:
        return True
    words = [cell for cell in cells if cell != "1" and not is_missing(cell)]
    if not words or any(map(looks_numeric, words)):
        return False
    return cells.count("1") <= len(words)


def _could_be_header(row: TextRow, numeric: list[int]) -> bool:
    """Whether `row` reaches over all the numeric columns, and names most of them."""
    named = sum(map(bool, row.at(numeric)))
    return len(row.cells) > max(numeric) and named > len(numeric) / 2


def _numbers_the_columns(row: TextRow, below: TextRow) -> bool:
    """Whether `row` is the header 0, 1, 2, … that pandas writes above unnamed floats."""
    start = 0 if row.cells[0] else 1  # the index has an empty name
    labels = row.cells[start:]
    counts_up = len(labels) > 1 and labels == [str(number) for number in range(len(labels))]
    has_integers_below = any(cell.lstrip("-").isdecimal() for cell in below.cells[start:])
    return counts_up and not has_integers_below
