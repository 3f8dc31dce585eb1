"""A table of CSV, TSV or space-separated text.

There are two ways to read it. Polars parses a clean table in one pass. Any other is split row by
row, which finds comments, footers and the line of a fault, but takes about four times as long.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from gym_taskexp.checks import InputError, brief
from gym_taskexp.logs.formats.cells import parse_columns
from gym_taskexp.logs.formats.non_data_rows import RowClassifier
from gym_taskexp.logs.formats.number_cells import NUMBER, looks_numeric
from gym_taskexp.logs.formats.table import Selection, empty_columns
from gym_taskexp.logs.formats.text_layout import find_layout, without_padding
from gym_taskexp.logs.records.column import Column, Indices
from gym_taskexp.logs.records.request import ReadRequest, option

# Polars would try to decompress text that starts like this.
ZLIB_LOOKALIKES = (b"x^", b"x\xda")
# Joins cells once their quotes are gone. The text cannot hold it.
CELL_SEPARATOR = "\0"


class TextTable:
    """`data` is what `to_utf8` gives. The delimiter is found unless it is given."""

    def __init__(
        self, path: Path, data: bytes, request: ReadRequest, delimiter: str | None = None
    ) -> None:
        self._data = data
        self._request = request
        self._layout = find_layout(data, path, request, delimiter)
        self.path = path
        self.names = self._layout.names

    def read(self, selection: Selection) -> list[Column]:
        classifier = RowClassifier(self._layout, selection)
        # Whatever is amiss, reading row by row either mends it or says where it is.
        with suppress(InputError, pl.exceptions.PolarsError):
            if columns := self._read_in_one_pass(selection, classifier):
                return columns
        return self._read_row_by_row(selection, classifier)

    def _parse(
        self,
        selection: Selection,
        cells: list[pl.Series],
        lines: Indices,
        header_lines: Sequence[int] = (),
    ) -> list[Column]:
        # Semicolons come from places where 1.234 may be a whole number.
        ambiguous_marks = ".," if self._layout.delimiter == ";" else ","
        columns = empty_columns(self, selection, lines, header_lines)
        return parse_columns(columns, cells, self._request, ambiguous_marks)

    def _read_in_one_pass(
        self, selection: Selection, classifier: RowClassifier
    ) -> list[Column] | None:
        """None unless every line is a whole row of data."""
        layout = self._layout
        length = len(layout.first_row)
        if length not in layout.row_lengths or length < _cells_needed(selection):
            return None
        if self._data.startswith(ZLIB_LOOKALIKES):
            return None
        frame = pl.read_csv(
            self._data,
            has_header=False,
            separator=layout.delimiter,
            skip_lines=layout.first_line - 1,
            schema=self._schema(selection),
        )
        last_line = _count(self._data, "\n")
        if not self._data.endswith(b"\n"):
            last_line += 1
        lines = np.arange(layout.first_line, last_line + 1)
        if len(frame) != len(lines) or not self._has_whole_rows(frame):
            return None

        last_row = ["" if cell is None else str(cell) for cell in frame.row(-1)]
        lacks_values = [_lacks_value(frame[:, position]) for position in classifier.signals]
        has_row_without_values = frame.select(pl.all_horizontal(lacks_values).any()).item()
        if classifier.is_footer(last_row) or has_row_without_values:
            return None
        return self._parse(selection, [frame[:, position] for _, position in selection], lines)

    def _schema(self, selection: Selection) -> dict[str, type[pl.DataType]]:
        """Floats for selected columns that start with a plain number, and text for all others."""
        first_row = self._layout.first_row
        schema: dict[str, type[pl.DataType]] = {str(i): pl.String for i in range(len(first_row))}
        may_have_decimal_commas = (
            self._request.decimal == ","
            or self._layout.delimiter == ";"
            or any("," in cell for cell in first_row)
        )
        if may_have_decimal_commas:
            return schema
        labels = {position for role, position in selection if role in ("episode", "date")}
        for _, position in selection:
            if position not in labels and re.fullmatch(NUMBER, first_row[position]):
                schema[str(position)] = pl.Float64
        return schema

    def _has_whole_rows(self, frame: pl.DataFrame) -> bool:
        """Polars pads a short row with nulls, and takes a run of spaces for empty cells."""
        delimiter = self._layout.delimiter
        if delimiter == " ":
            if any(column.has_nulls() for column in frame):
                return False
        elif not frame[:, -1].has_nulls():
            return True
        # The count of delimiters tells a short row from an empty cell, unless some are in quotes.
        above = b"".join(islice(io.BytesIO(self._data), self._layout.first_line - 1))
        delimiters = _count(self._data, delimiter) - _count(above, delimiter)
        has_quotes = self._data.find(b'"', len(above)) >= 0
        return delimiters == frame.height * (frame.width - 1) and not has_quotes

    def _read_row_by_row(self, selection: Selection, classifier: RowClassifier) -> list[Column]:
        rows, lines = self._split_rows()
        is_data, header_lines = classifier.find_data(rows, lines, self.path, self._request.report)
        rows = rows.filter(is_data)
        lines = lines[is_data]
        if len(rows) == 0:
            raise InputError(f"{self.path} has no data: give a log with at least two rows")
        self._check_row_lengths(rows, lines, _cells_needed(selection))
        cells = [rows.list.get(position, null_on_oob=True) for _, position in selection]
        return self._parse(selection, cells, lines, header_lines)

    def _split_rows(self) -> tuple[pl.Series, Indices]:
        """The list of cells of each row that is not empty, and its line."""
        delimiter = self._layout.delimiter
        first_line = self._layout.first_line
        rows = pl.Series([self._data.decode()]).str.split("\n").explode()[first_line - 1 :]
        lines = first_line + np.arange(len(rows))
        if rows.str.contains('"', literal=True).any():
            schema = {"line": pl.Int64, "row": pl.String}
            unquoted = pl.DataFrame(self._unquoted_rows(), schema, orient="row")
            rows = unquoted["row"]
            lines = unquoted["line"].to_numpy()
            delimiter = CELL_SEPARATOR
        elif delimiter == " ":
            rows = rows.str.strip_chars().str.replace_all("  +", " ")
        has_content = rows.str.contains(rf"[^\s{delimiter}]")
        return rows.filter(has_content).str.split(delimiter), lines[has_content.to_numpy()]

    def _unquoted_rows(self) -> Iterator[tuple[int, str]]:
        """Polars neither counts the lines in a quoted cell nor takes a lone quote as a letter."""
        layout = self._layout
        text = io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")
        lines = without_padding(islice(text, layout.first_line - 1, None), layout.delimiter)
        reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        line = layout.first_line
        try:
            for cells in reader:
                yield line, CELL_SEPARATOR.join(cells)
                line = layout.first_line + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {line}: cannot split the row ({error}): check its quotes"
            ) from None

    def _check_row_lengths(self, rows: pl.Series, lines: Indices, cells_needed: int) -> None:
        layout = self._layout
        lengths = rows.list.len().to_numpy()
        is_ragged = lengths < max(cells_needed, layout.min_length)
        # The last row may stop before its inputs, unless the logger was cut off while writing it.
        is_cut_off = is_ragged[-1] and not self._data.endswith(b"\n")
        is_ragged[-1] = False
        # A long row is wrong if a stray delimiter has pushed a number past its column.
        long_rows = np.flatnonzero(lengths > max(layout.row_lengths))
        tails = rows.gather(long_rows).list.slice(layout.min_length).to_list()
        is_ragged[long_rows] |= np.array([any(map(looks_numeric, tail)) for tail in tails], bool)

        if is_ragged.any():
            row = int(is_ragged.argmax())
            raise self._ragged_row_error(rows[row].to_list(), lines[row])
        if is_cut_off:
            raise InputError(
                f"{self.path}, line {lines[-1]}: the last line, "
                f"{brief(layout.delimiter.join(rows[-1]))}, is cut short: delete it"
            )

    def _ragged_row_error(self, cells: list[str], line: int) -> InputError:
        delimiter = self._layout.delimiter
        fix = "give every row one cell a column"
        if delimiter == "," and len(cells) > len(self.names):
            remedy = "semicolons between cells" if len(self.names) > 1 else option("decimal")
            fix += f"; decimal commas need {remedy}"
        if delimiter == " ":
            fix += ", and quote names and dates that have spaces"
        return InputError(
            f"{self.path}, line {line}: {brief(delimiter.join(cells))} has {len(cells)} cell(s), "
            f"but the table has {len(self.names)} column(s): {fix}"
        )


def _cells_needed(selection: Selection) -> int:
    return max(position for _, position in selection) + 1


def _lacks_value(cells: pl.Series) -> pl.Expr:
    """True for an empty cell, and also for words, which may be a comment's."""
    if cells.dtype == pl.String:
        return pl.lit(~cells.fill_null("").str.contains(r"\d"))
    return pl.lit(cells.is_null() | cells.is_nan())


def _count(data: bytes, character: str) -> int:
    """`data.count`, but several times as fast."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))
