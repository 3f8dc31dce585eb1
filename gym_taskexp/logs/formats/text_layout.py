"""Finds a text table's delimiter and shape from its first rows."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gym_taskexp.checks import InputError
from gym_taskexp.logs.formats.number_cells import looks_numeric
from gym_taskexp.logs.formats.text_header import (
    TextRow,
    column_names,
    numeric_columns,
    split_header,
)
from gym_taskexp.logs.records.request import ReadRequest

HEAD_ROWS = 250
HEAD_BYTES = 1_000_000
DIGIT_BESIDE_DELIMITER = re.compile(r"[,;|\t][-+]?\d|\d[,;|\t]")


@dataclass(frozen=True)
class TextLayout:
    """Where the table in a text file is.

    Attributes:
        delimiter: What separates the cells.
        names: Each column's name, empty if there is no header.
        first_line: The line of the first row of data, counted from 1.
        first_row: That row's cells.
        row_lengths: The counts of cells that a whole row may have.
        min_length: The cells that any row needs. Notes after the last number may be left out.
    """

    delimiter: str
    names: list[str]
    first_line: int
    first_row: list[str]
    row_lengths: frozenset[int]
    min_length: int


def find_layout(data: bytes, path: Path, request: ReadRequest, delimiter: str | None) -> TextLayout:
    text = data[:HEAD_BYTES].decode(errors="ignore")
    if not text.strip():
        raise InputError(f"{path} is empty: give a log with at least two rows")
    if delimiter is None:
        delimiter, rows = _find_delimiter(text, request.decimal)
    else:
        rows = _first_rows(text, delimiter)
    header, body = split_header(rows, request.names)
    if not body:
        raise InputError(
            f"{path} has no rows of numbers in its first {HEAD_ROWS} rows: "
            "give a table with one row a sample, split by commas, semicolons, tabs or spaces"
        )

    usual_length, _ = Counter(len(row.cells) for row in body).most_common(1)[0]
    names = [""] * usual_length if header is None else column_names(header, request.names)
    row_lengths = {len(names)}
    min_length = len(names)
    # Between spaces, rows must match the header exactly: a name with a space in it would shift
    # every later name to the wrong column.
    if delimiter != " " or header is None:
        numeric_length = max(numeric_columns(body), default=0) + 1
        min_length = min(numeric_length, len(names))
        if numeric_length <= len(names) <= usual_length:  # trailing delimiters
            row_lengths.add(usual_length)
    first = body[0]
    return TextLayout(delimiter, names, first.line, first.cells, frozenset(row_lengths), min_length)


def without_padding(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    """Lines for `csv.reader`. Spaces that pad a space-separated line are not empty cells."""
    if delimiter == " ":
        return (line.strip() + "\n" for line in lines)
    return lines


def _find_delimiter(text: str, decimal: str | None) -> tuple[str, list[TextRow]]:
    """The delimiter that puts the most digits in numbers, and the first rows split by it.

    A wrong delimiter leaves numbers glued to each other, and those no longer look numeric.
    """
    # The first candidate wins a tie, as between one column "1,5" and the two columns 1 and 5.
    candidates = "\t;| ," if decimal == "," else ",\t;| "
    # A file of one column has no delimiter at all, so comma and tab are always tried.
    splits = {mark: _first_rows(text, mark) for mark in candidates if mark in text or mark in ",\t"}
    # Spaces also occur inside the dates and notes of files that have a real delimiter.
    if " " in splits and _has_other_delimiter(splits[" "]):
        del splits[" "]
    delimiter = max(splits, key=lambda mark: _digits_in_numbers(splits[mark]))
    return delimiter, splits[delimiter]


def _first_rows(text: str, delimiter: str) -> list[TextRow]:
    """Up to `HEAD_ROWS` rows that are not empty."""
    lines = without_padding(io.StringIO(text), delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[TextRow] = []
    line = 1
    # Under a wrong delimiter a stray quote may swallow the file; the rows before it suffice.
    with suppress(csv.Error):
        for cells in reader:
            if delimiter == " " and cells and cells[0] in ("#", "%"):
                cells = [f"#{cell}" for cell in cells[1:]]  # a comment's mark is no column
            if "".join(cells).strip():
                rows.append(TextRow(line, [cell.strip() for cell in cells]))
            if len(rows) == HEAD_ROWS:
                break
            line = reader.line_num + 1
    return rows


def _has_other_delimiter(rows: Sequence[TextRow]) -> bool:
    """Whether half of the rows have a cell that another delimiter would split."""

    def is_unsplit(cell: str) -> bool:
        return DIGIT_BESIDE_DELIMITER.search(cell) is not None and not looks_numeric(cell)

    unsplit_rows = sum(any(map(is_unsplit, row.cells)) for row in rows)
    return unsplit_rows >= len(rows) / 2


def _digits_in_numbers(rows: Sequence[TextRow]) -> int:
    numbers = "".join(cell for row in rows for cell in row.cells if looks_numeric(cell))
    return sum(numbers.count(digit) for digit in "0123456789")
