"""CSV, TSV and space-separated text."""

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
from gym_taskexp.logs.cells import NUMBER, fill_columns, looks_numeric
from gym_taskexp.logs.layout import find_layout, table_lines
from gym_taskexp.logs.margins import Margins
from gym_taskexp.logs.tables import Column, Picks, Request, Rows, blank_columns, option

# Polars would try to unpack text that starts like this.
ZLIB_LOOKALIKES = (b"x^", b"x\xda")


class TextTable:
    """`data` is UTF-8 with LF line ends, and holds no NUL."""

    def __init__(
        self, path: Path, data: bytes, request: Request, delimiter: str | None = None
    ) -> None:
        self.path, self._data, self._request = path, data, request
        self._layout = find_layout(data, path, request, delimiter)
        self.names = self._layout.names

    def read(self, picks: Picks) -> list[Column]:
        margins = Margins(self._layout, picks)
        # Whatever is amiss, the closer look either mends it or says where it is.
        with suppress(InputError, pl.exceptions.PolarsError):
            if columns := self._read_if_plain(picks, margins):
                return columns
        rows, lines = self._split()
        is_kept, breaks = margins.find(rows, lines, self.path, self._request.account)
        rows, lines = rows.filter(is_kept), lines[is_kept]
        if len(rows) == 0:
            raise InputError(f"{self.path} has no data: give a log with at least two rows")
        self._check_lengths(rows, lines, max(index for _, index in picks) + 1)
        cells = [rows.list.get(index, null_on_oob=True) for _, index in picks]
        return self._columns(picks, cells, lines, breaks)

    def _read_if_plain(self, picks: Picks, margins: Margins) -> list[Column] | None:
        """In one pass, if every line is a whole row of data."""
        layout, data, first = self._layout, self._data, self._layout.first_row
        if len(first) not in layout.lengths or len(first) <= max(index for _, index in picks):
            return None
        if data.startswith(ZLIB_LOOKALIKES):
            return None
        has_points = self._request.decimal != "," and layout.delimiter != ";"
        has_points &= "," not in "".join(first)
        texts = {index for role, index in picks if role in ("episode", "date")}
        floats = {i for _, i in picks if has_points and re.fullmatch(NUMBER, first[i])} - texts
        table = pl.read_csv(
            data,
            has_header=False,
            separator=layout.delimiter,
            skip_lines=layout.first_line - 1,
            schema={str(i): pl.Float64 if i in floats else pl.String for i in range(len(first))},
        )
        lines = np.arange(layout.first_line, _count(data, "\n") + 1 + (data[-1:] != b"\n"))
        if len(table) != len(lines):
            return None
        # Polars pads a short row, and takes a run of spaces for empty cells.
        if table[:, -1].has_nulls() or layout.delimiter == " ":
            above = b"".join(islice(io.BytesIO(data), layout.first_line - 1))
            marks = _count(data, layout.delimiter) - _count(above, layout.delimiter)
            is_spaced = layout.delimiter == " " and any(table.null_count().row(0))
            if marks != len(lines) * (len(first) - 1) or is_spaced or b'"' in data[len(above) :]:
                return None
        last = ["" if cell is None else str(cell) for cell in table.row(-1)]
        is_bare = pl.all_horizontal(_is_empty(table[:, index]) for index in margins.signals)
        if margins.is_footer(last) or table.select(is_bare.any()).item():
            return None
        return self._columns(picks, [table[:, index] for _, index in picks], lines)

    def _columns(
        self, picks: Picks, cells: list[pl.Series], lines: Rows, breaks: Sequence[int] = ()
    ) -> list[Column]:
        # Semicolons come from places where 1.234 may be a whole number.
        doubtful = ".," if self._layout.delimiter == ";" else ","
        blanks = blank_columns(self, picks, lines, breaks)
        return fill_columns(blanks, cells, self._request, doubtful)

    def _split(self) -> tuple[pl.Series, Rows]:
        """The cells of each row that has any, and its line."""
        delimiter, first_line = self._layout.delimiter, self._layout.first_line
        records = pl.Series([self._data.decode()]).str.split("\n").explode()[first_line - 1 :]
        lines = first_line + np.arange(len(records))
        if records.str.contains('"', literal=True).any():
            found = pl.DataFrame(
                self._unquoted(), {"line": pl.Int64, "text": pl.String}, orient="row"
            )
            records, lines, delimiter = found["text"], found["line"].to_numpy(), "\0"
        elif delimiter == " ":
            records = records.str.strip_chars().str.replace_all("  +", " ")
        is_filled = records.str.contains(rf"[^\s{delimiter}]")
        return records.filter(is_filled).str.split(delimiter), lines[is_filled.to_numpy()]

    def _unquoted(self) -> Iterator[tuple[int, str]]:
        """Polars neither counts the lines in a quoted cell nor takes a lone quote as a letter."""
        layout, line = self._layout, self._layout.first_line
        text = io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")
        lines = table_lines(islice(text, line - 1, None), layout.delimiter)
        reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                yield line, "\0".join(cells)
                line = layout.first_line + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {line}: cannot split the row ({error}): check its quotes"
            ) from None

    def _check_lengths(self, rows: pl.Series, lines: Rows, width: int) -> None:
        layout, lengths = self._layout, rows.list.len().to_numpy()
        is_ragged = lengths < max(width, layout.min_length)
        # The last row may stop before its inputs, unless the logger was cut off while writing it.
        is_cut_off, is_ragged[-1] = is_ragged[-1] and self._data[-1:] != b"\n", False
        # A stray delimiter pushes a number past its column.
        long = np.flatnonzero(lengths > max(layout.lengths))
        spills = rows.gather(long).list.slice(layout.min_length).to_list()
        is_ragged[long] |= np.array([any(map(looks_numeric, cells)) for cells in spills], bool)
        if is_ragged.any():
            row = int(is_ragged.argmax())
            fix = "give every row one cell a column"
            if layout.delimiter == "," and lengths[row] > len(self.names):
                remedy = "semicolons between cells" if len(self.names) > 1 else option("decimal")
                fix += f"; decimal commas need {remedy}"
            if layout.delimiter == " ":
                fix += ", and quote names and dates that have spaces"
            raise InputError(
                f"{self.path}, line {lines[row]}: {brief(layout.delimiter.join(rows[row]))} has "
                f"{lengths[row]} cell(s), but the table has {len(self.names)} column(s): {fix}"
            )
        if is_cut_off:
            raise InputError(
                f"{self.path}, line {lines[-1]}: the last line, "
                f"{brief(layout.delimiter.join(rows[-1]))}, is cut short: delete it"
            )


def _is_empty(cells: pl.Series) -> pl.Expr:
    """Also for words, which may be a comment's."""
    if cells.dtype != pl.String:
        return pl.lit(cells.is_null() | cells.is_nan())
    return pl.lit(~cells.fill_null("").str.contains(r"\d"))


def _count(data: bytes, mark: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(mark)))
