"""Where a text file's table is: its delimiter, its header and its first row of data."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gym_taskexp.checks import InputError
from gym_taskexp.logs.cells import is_missing, looks_numeric
from gym_taskexp.logs.tables import Request, fold

HEAD_ROWS = 250
HEAD_BYTES = 1_000_000
DELIMITED_DIGIT = re.compile(r"[,;|\t][-+]?\d|\d[,;|\t]")
STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d\S*")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """A row of one of the usual `lengths` is whole; any other needs `min_length` cells."""

    delimiter: str
    names: list[str]
    first_line: int
    first_row: list[str]
    lengths: frozenset[int]
    min_length: int


def find_layout(data: bytes, path: Path, request: Request, delimiter: str | None) -> Layout:
    text = data[:HEAD_BYTES].decode(errors="ignore")
    if not text.strip():
        raise InputError(f"{path} is empty: give a log with at least two rows")
    # The first candidate wins a tie, as between one column "1,5" and the two columns 1 and 5.
    candidates = "\t;| ," if request.decimal == "," else ",\t;| "
    heads = {
        mark: _head(text, mark) for mark in delimiter or candidates if mark in text or mark in ",\t"
    }
    # Spaces also occur inside the dates and notes of files that have a real delimiter.
    if " " in heads and _has_other_delimiter(heads[" "]):
        del heads[" "]
    delimiter = max(heads, key=lambda mark: _digits_in_numbers(heads[mark]))
    header, body = _header_and_body(heads[delimiter], request.names)
    if not body:
        raise InputError(
            f"{path} has no rows of numbers in its first {HEAD_ROWS} rows: "
            "give a table with one row a sample, split by commas, semicolons, tabs or spaces"
        )

    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    filled = max(_numeric_columns(body), default=0) + 1
    names = [""] * usual if header is None else _names(header.cells, request.names)
    if delimiter == " " and header is not None:
        # A name with a space in it would shift every later name to the wrong column.
        return Layout(delimiter, names, *body[0], frozenset({len(names)}), len(names))
    lengths = {len(names), usual} if filled <= len(names) <= usual else {len(names)}
    return Layout(delimiter, names, *body[0], frozenset(lengths), min(filled, len(names)))


def table_lines(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    """Lines for the parser. Spaces that pad a space-separated line are not empty cells."""
    return (line.strip() + "\n" for line in lines) if delimiter == " " else lines


def _head(text: str, delimiter: str) -> list[Row]:
    lines = table_lines(io.StringIO(text), delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    # Under a wrong delimiter a stray quote may swallow the file; the rows before it suffice.
    with suppress(csv.Error):
        for cells in reader:
            if delimiter == " " and cells[:1] in (["#"], ["%"]):
                cells = [f"#{cell}" for cell in cells[1:]]
            if "".join(cells).strip():
                rows.append(Row(line, [cell.strip() for cell in cells]))
            if len(rows) == HEAD_ROWS:
                break
            line = reader.line_num + 1
    return rows


def _has_other_delimiter(rows: Sequence[Row]) -> bool:
    def is_unsplit(cell: str) -> bool:
        return DELIMITED_DIGIT.search(cell) is not None and not looks_numeric(cell)

    return 2 * sum(any(map(is_unsplit, row.cells)) for row in rows) >= len(rows)


def _digits_in_numbers(rows: Sequence[Row]) -> int:
    """A wrong delimiter leaves numbers glued to each other, so fewer digits are in numbers."""
    numbers = "".join(cell for row in rows for cell in row.cells if looks_numeric(cell))
    return sum(map(numbers.count, "0123456789"))


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that hold a number in most of the rows that are rich in numbers."""
    numeric = [[i for i, cell in enumerate(row.cells) if looks_numeric(cell)] for row in rows]
    most = max(map(len, numeric), default=0)
    rich = [columns for columns in numeric if 2 * len(columns) >= most]
    counts = Counter(column for columns in rich for column in columns)
    return [column for column, count in counts.items() if 2 * count > len(rich)]


def _header_and_body(rows: list[Row], wanted: Sequence[str]) -> tuple[Row | None, list[Row]]:
    numeric = _numeric_columns(rows)
    if not numeric:
        return None, []
    at = _named_header(rows, wanted, numeric)
    if at is not None:
        start = at + 1
        while start < len(rows) and _is_units(rows[start], numeric):
            start += 1
        return rows[at], rows[start:]
    start = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), len(rows))
    if start + 1 < len(rows) and _numbers_the_columns(rows[start], rows[start + 1]):
        return rows[start], rows[start + 1 :]
    above = [row for row in rows[:start] if _could_be_header(row, numeric)]
    return max(above, key=lambda row: sum(map(bool, row.cells)), default=None), rows[start:]


def _named_header(rows: Sequence[Row], wanted: Sequence[str], numeric: list[int]) -> int | None:
    """The row with the most `wanted` names; of several, the last one before any data."""
    keys = set(map(fold, wanted))
    counts = [
        0 if _is_plain_data(row) else len(keys.intersection(map(fold, _names(row.cells, wanted))))
        for row in rows
    ]
    most = max(counts)
    if most == 0:
        return None
    header = counts.index(most)
    for index, row in islice(enumerate(rows), header + 1, None):
        if counts[index] == most:
            header = index
        elif _is_data(row, numeric):
            break
    return header


def _names(cells: Sequence[str], wanted: Sequence[str]) -> list[str]:
    # numpy.savetxt writes the header as a comment.
    is_comment = cells[0].startswith("#") and cells[0] not in wanted
    return [cell.removeprefix("#").strip() if is_comment else cell for cell in cells]


def _is_plain_data(row: Row) -> bool:
    return all(map(looks_numeric, row.cells))


def _is_data(row: Row, numeric: list[int]) -> bool:
    """Mistyped and missing numbers count as data, to be reported rather than skipped."""
    cells = [row.cells[i] for i in numeric if i < len(row.cells) and row.cells[i]]
    numbers = sum(bool(STARTS_AS_NUMBER.fullmatch(cell) or looks_numeric(cell)) for cell in cells)
    words = len(cells) - numbers - sum(map(is_missing, cells))
    return numbers > words or (words == 0 and bool(cells))


def _is_units(row: Row, numeric: list[int]) -> bool:
    """Whether `row` has some words and no number but 1, the unit of a pure number."""
    cells = [row.cells[i] for i in numeric if i < len(row.cells)]
    words = [cell for cell in cells if cell != "1" and not is_missing(cell)]
    is_dashes = set(cells) == {"-"}
    return is_dashes or (
        bool(words) and not any(map(looks_numeric, words)) and cells.count("1") <= len(words)
    )


def _could_be_header(row: Row, numeric: list[int]) -> bool:
    named = sum(bool(row.cells[i]) for i in numeric if i < len(row.cells))
    return len(row.cells) > max(numeric) and 2 * named > len(numeric)


def _numbers_the_columns(row: Row, below: Row) -> bool:
    """Whether `row` is the header 0, 1, 2, … that pandas writes above unnamed floats."""
    start = 0 if row.cells[0] else 1
    labels = row.cells[start:]
    counts_up = len(labels) > 1 and labels == [str(i) for i in range(len(labels))]
    return counts_up and not any(cell.lstrip("-").isdecimal() for cell in below.cells[start:])
