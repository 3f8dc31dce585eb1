"""CSV, TSV and space-separated files."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.cells import (
    ONE_THOUSANDS_GROUP,
    CellError,
    Labels,
    Numbers,
    Times,
    decimal_mark,
    is_missing,
    looks_numeric,
)
from gym_taskexp.logs.decoding import read_as_utf8
from gym_taskexp.logs.layout import find_layout, table_lines
from gym_taskexp.logs.tables import Column, Request, Role, column_title, fold, option

# Cells become numbers a batch at a time: as strings they take eight times the memory.
BATCH_ROWS = 500


class TextTable:
    def __init__(self, path: Path, request: Request) -> None:
        self.path = path
        self._given_decimal = request.decimal
        self._data = read_as_utf8(path, request.encoding, request.names)
        self._layout = find_layout(self._data, path, request)
        self.names = self._layout.names

    def read(self, picks: Sequence[tuple[Role, int]]) -> list[Column]:
        width = max(index for _, index in picks) + 1
        numeric = [index for role, index in picks if role != "episode"]
        decimal = self._given_decimal or self._find_decimal(numeric, width)
        parsers = [self._parser(role, decimal) for role, _ in picks]

        line_batches = []
        value_batches: list[list[Array]] = [[] for _ in picks]
        rows = self._rows(width)
        while batch := list(islice(rows, BATCH_ROWS)):
            lines = [line for line, _ in batch]
            line_batches.append(np.array(lines))
            for (_, index), parser, values in zip(picks, parsers, value_batches, strict=True):
                values.append(self._parse(parser, [row[index] for _, row in batch], lines, index))
        if not line_batches:
            raise InputError(f"{self.path} has only comments: give a log with at least two rows")

        all_lines = np.concatenate(line_batches)
        return [
            Column(
                role,
                self.path,
                column_title(self.names, index),
                np.concatenate(values),
                all_lines,
                list(parser.codes) if isinstance(parser, Labels) else (),
            )
            for (role, index), parser, values in zip(picks, parsers, value_batches, strict=True)
        ]

    def _parser(self, role: Role, decimal: str) -> Numbers | Labels:
        if role == "episode":
            return Labels()
        kind = Times if role == "time" else Numbers
        return kind(decimal, decimal_is_given=self._given_decimal is not None)

    def _rows(self, width: int) -> Iterator[tuple[int, list[str]]]:
        """Each row of data with its line number. Every row has at least `width` cells."""
        layout = self._layout
        text = io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")
        lines = table_lines(islice(text, layout.first_line - 1, None), layout.delimiter)
        reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        min_length = max(width, layout.min_length)
        short_row: tuple[int, list[str]] | None = None
        next_line = layout.first_line
        try:
            for cells in reader:
                line, next_line = next_line, layout.first_line + reader.line_num
                if not "".join(cells).strip() or (cells[0][:1] == "#" and _is_comment(cells)):
                    continue
                if short_row:
                    raise self._ragged(*short_row)
                if len(cells) < min_length:
                    short_row = line, cells
                elif len(cells) in layout.lengths or not self._spills(cells):
                    yield line, cells
                else:
                    raise self._ragged(line, cells)
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {next_line}: cannot split the row ({error}): check its quotes"
            ) from None
        # The last row may stop before its inputs, unless the logger was cut off while writing it.
        if short_row:
            line, cells = short_row
            if not self._data.endswith(b"\n"):
                raise InputError(
                    f"{self.path}, line {line}: the last line, "
                    f"{brief(layout.delimiter.join(cells))}, is cut short: delete it"
                )
            yield line, cells + [""] * width

    def _spills(self, cells: list[str]) -> bool:
        """Whether a stray delimiter seems to have pushed a number past its column."""
        layout = self._layout
        is_long = len(cells) > max(layout.lengths)
        return is_long and any(map(looks_numeric, cells[layout.min_length :]))

    def _ragged(self, line: int, cells: list[str]) -> InputError:
        delimiter = self._layout.delimiter
        fix = "give every row one cell a column"
        if delimiter == "," and len(cells) > len(self.names):
            remedy = "semicolons between cells" if len(self.names) > 1 else option("decimal")
            fix += f"; decimal commas need {remedy}"
        if delimiter == " ":
            fix += ", and quote names that have spaces"
        return InputError(
            f"{self.path}, line {line}: {brief(delimiter.join(cells))} has {len(cells)} "
            f"cell(s), but the table has {len(self.names)} column(s): {fix}"
        )

    def _find_decimal(self, indices: Sequence[int], width: int) -> str:
        """The decimal mark of the first number that can be read in only one way."""
        # Semicolons come from places where 1.234 may be a whole number.
        doubtful_marks = ".," if self._layout.delimiter == ";" else ","
        doubt = None
        for line, cells in self._rows(width):
            for index in indices:
                cell = cells[index].strip()
                mark = decimal_mark(cell)
                if mark is None:
                    continue
                if mark not in doubtful_marks or not ONE_THOUSANDS_GROUP.fullmatch(cell):
                    return mark
                doubt = doubt or (
                    f"{self._place(line, index)}: in {cell!r}, {mark!r} may mark decimals or "
                    f"group thousands: set {option('decimal')} to ',' or '.'"
                )
        if doubt:
            raise InputError(doubt)
        return "."

    def _parse(
        self, parser: Numbers | Labels, cells: list[str], lines: list[int], index: int
    ) -> Array:
        values = parser.parse_plain(cells)
        if values is not None:
            return values
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = parser.parse(cell)
            except CellError as error:
                problem = str(error)
                if self.names[index] and fold(cell.lstrip("\ufeff#")) == fold(self.names[index]):
                    problem = (
                        "repeats the header: put each run in its own file, or keep one header "
                        f"and name a column of run numbers with {option('episode')}"
                    )
                place = self._place(lines[row], index)
                raise InputError(f"{place}: {brief(cell, 40)} {problem}") from None
        return values

    def _place(self, line: int, index: int) -> str:
        return f"{self.path}, line {line}, {column_title(self.names, index)}"


def _is_comment(cells: list[str]) -> bool:
    # A row that is commented out still took a sample's time, and #N/A is a missing value.
    return not is_missing(cells[0]) and not any(map(looks_numeric, cells[1:]))
