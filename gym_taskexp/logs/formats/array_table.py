"""A table of named arrays, as NumPy, MATLAB and Parquet files and frames hold them."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.formats.cells import parse_columns
from gym_taskexp.logs.formats.table import Selection, empty_columns
from gym_taskexp.logs.records.column import Column
from gym_taskexp.logs.records.request import ReadRequest
from gym_taskexp.logs.time.units import DAY

# A longer row than this, in an array that is wider than tall, is a signal and not a sample.
MAX_WIDE_ROW = 100
# Stands for an array that could not be loaded, and is refused only if it is asked for.
UNREADABLE = np.array(None)


class ArrayTable:
    """A vector is one column. A two-dimensional array x has the columns "x:0", "x:1", …"""

    def __init__(
        self, path: Path, arrays: Iterable[tuple[str, Array]], request: ReadRequest
    ) -> None:
        columns = [column for name, array in arrays for column in _split_array(name, array)]
        if not columns:
            raise InputError(f"{path} holds no columns: save an array with one row a sample")
        first_name, first_array = columns[0]
        if not first_name and first_array.ndim != 1:
            raise _not_a_table(f"{path}: the array", first_array)
        self.path = path
        self.names = [name for name, _ in columns]
        self._arrays = [array for _, array in columns]
        self._request = request

    def read(self, selection: Selection) -> list[Column]:
        columns = []
        cells = []
        for column, (_, position) in zip(empty_columns(self, selection), selection, strict=True):
            array = self._arrays[position]
            if (
                column.role == "time"
                and array.dtype.kind in "mM"
                and array.ndim == 1
                and array.size
            ):
                array, day_start = _in_seconds(array)
                column = replace(column, day_start=day_start)
            columns.append(column)
            cells.append(_as_cells(column, array))
        return parse_columns(columns, cells, self._request)


def _split_array(name: str, array: Array) -> Iterator[tuple[str, Array]]:
    """An array's columns. One that is no table stays whole, to be refused if it is asked for."""
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _split_array(field, array[field])
    elif array.ndim == 2 and array.shape[1] <= max(len(array), MAX_WIDE_ROW):
        for number, values in enumerate(array.T):
            column_name = f"{name}:{number}" if name else ""
            yield column_name, values
    else:
        yield name, array


def _in_seconds(times: Array) -> tuple[Array, float | None]:
    """Datetimes or durations in seconds from the first, and the first's time of day if any."""
    has_dates = times.dtype.kind == "M"
    times = times.astype("datetime64[ns]" if has_dates else "timedelta64[ns]")
    first = times[np.isnat(times).argmin()]
    seconds = (times - first) / np.timedelta64(1, "s")
    day_start = first.astype(float) / 1e9 % DAY if has_dates else None
    return seconds, day_start


def _as_cells(column: Column, array: Array) -> pl.Series:
    """The array as floats, or as text if it holds text or labels."""
    kind = array.dtype.kind
    if kind == "U" and not _is_unicode(array):
        raise InputError(f"{column.path}, {column.title}: the text is damaged: save it again")
    if column.role == "date":
        array = array.ravel().astype(str)
    elif kind == "O" and array.ndim == 0:
        raise InputError(
            f"{column.path}, {column.title}: the array is damaged or pickled: save it as numbers"
        )
    elif array.ndim != 1 or len(array) == 0:
        raise _not_a_table(f"{column.path}: {column.title}", array)

    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="backslashreplace")
    if kind in "OSU" or column.role in ("episode", "date"):
        return pl.Series([_as_text(value) for value in array.tolist()], dtype=pl.String)
    if kind not in "biuf":
        raise InputError(
            f"{column.path}, {column.title}: the type is {array.dtype}: save real numbers"
        )
    return pl.Series(array.astype(float))


def _is_unicode(text: Array) -> bool:
    """NumPy loads any four bytes as a character, and fails only when a string is made of it."""
    code_points = np.frombuffer(text.tobytes(), f"{text.dtype.byteorder}u4")
    return bool((code_points <= sys.maxunicode).all())


def _as_text(value: object) -> str:
    if value is None:
        return ""
    return str(value).encode(errors="replace").decode()  # polars refuses a lone surrogate


def _not_a_table(what: str, array: Array) -> InputError:
    return InputError(
        f"{what} has shape {array.shape}: save it with one row a sample and one column a signal"
    )
