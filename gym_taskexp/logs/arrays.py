"""Named arrays: NumPy and MATLAB files, Parquet, and frames. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import polars as pl

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.cells import fill_columns
from gym_taskexp.logs.tables import DAY, Column, Picks, Request, blank_columns, check_size

SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
LOAD_ERRORS = (
    *(ValueError, EOFError, MemoryError, RuntimeError, SyntaxError, TokenError, TypeError),
    *(zipfile.BadZipFile, zlib.error),
)
# A longer row than this, in an array that is wider than tall, is a signal and not a sample.
MAX_WIDE_ROW = 100
SAVED_INDEX = "__index_level_0__"

Named = Iterable[tuple[str, Array]]


class ArrayTable:
    """A two-dimensional array x has the columns "x:0", "x:1", …"""

    def __init__(self, path: Path, arrays: Named, request: Request) -> None:
        self.path, self._request = path, request
        columns = [column for name, array in arrays for column in _columns(name, array)]
        if not columns:
            raise InputError(f"{path} holds no columns: save an array with one row a sample")
        if columns[0][1].ndim != 1 and not columns[0][0]:
            raise _not_a_table(f"{path}: the array", columns[0][1])
        self.names = [name for name, _ in columns]
        self._arrays = [values for _, values in columns]

    def read(self, picks: Picks) -> list[Column]:
        blanks, arrays = blank_columns(self, picks), [self._arrays[index] for _, index in picks]
        for index, (blank, raw) in enumerate(zip(blanks, arrays, strict=True)):
            if blank.role == "time" and raw.dtype.kind in "mM" and raw.ndim == 1 and len(raw):
                moments = raw.astype(f"{raw.dtype.kind}8[ns]")
                first = moments[np.isnat(moments).argmin()]
                arrays[index] = (moments - first) / np.timedelta64(1, "s")
                if raw.dtype.kind == "M":
                    blanks[index] = replace(blank, day_start=first.astype(float) / 1e9 % DAY)
        return fill_columns(blanks, list(map(_cells, blanks, arrays)), self._request)


def _cells(column: Column, raw: Array) -> pl.Series:
    where, kind = f"{column.path}, {column.title}", raw.dtype.kind
    if column.role == "date":
        raw = raw.ravel().astype(str)
    elif kind == "O" and raw.ndim == 0:
        raise InputError(f"{where}: the array is damaged or pickled: save it as numbers")
    elif raw.ndim != 1 or len(raw) == 0:
        raise _not_a_table(f"{column.path}: {column.title}", raw)
    if kind == "S":
        raw = np.char.decode(raw, errors="backslashreplace")
    if kind in "OSU" or column.role in ("episode", "date"):
        cells = ("" if value is None else str(value) for value in raw.tolist())
        return pl.Series(
            [cell.encode(errors="replace").decode() for cell in cells], dtype=pl.String
        )
    if kind not in "biuf":
        raise InputError(f"{where}: the type is {raw.dtype}: save real numbers")
    return pl.Series(raw.astype(float))


def _not_a_table(what: str, array: Array) -> InputError:
    return InputError(
        f"{what} has shape {array.shape}: save it with one row a sample and one column a signal"
    )


def frame_arrays(frame: Any) -> Named:
    """The columns of a polars or pandas frame. An index follows, if it is named or holds times."""
    if isinstance(frame, pl.DataFrame):
        # pandas saves an index that has no name under this one.
        if frame.schema.get(SAVED_INDEX, pl.Null).is_temporal() and "time" not in frame:
            frame = frame.rename({SAVED_INDEX: "time"})
        return [(column.name, _values(column)) for column in frame]
    arrays = [(str(name), column.to_numpy()) for name, column in frame.items()]
    names = {name for name, _ in arrays}
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        name = "time" if level.name is None and level.dtype.kind in "mM" else level.name
        if name is not None and str(name) not in names:
            arrays.append((str(name), level.to_numpy()))
    return arrays


def _values(column: pl.Series) -> Array:
    kind = column.dtype
    if isinstance(kind, pl.Array) and (kind.inner.is_integer() or kind.inner.is_float()):
        return column.cast(pl.Array(pl.Float64, kind.size)).to_numpy()
    if kind.is_nested():
        return np.empty((len(column), 0, 0))  # no table, which matters only if it is read
    return (column.cast(pl.Float64) if kind in (pl.Int128, pl.UInt128) else column).to_numpy()


def numpy_arrays(path: Path, file: IO[bytes]) -> Named:
    if not file.read(8).startswith(SIGNATURES):
        raise InputError(f"{path} is not a NumPy file: write it with numpy.save or numpy.savez")
    file.seek(0)
    try:
        loaded = np.load(file, allow_pickle=False)
    except LOAD_ERRORS:
        raise InputError(
            f"{path} is damaged or holds pickled objects: save it again, as numbers"
        ) from None
    if isinstance(loaded, np.ndarray):
        return [("", loaded)]
    check_size(path, sum(member.file_size for member in loaded.zip.infolist()))
    return [(name, _member(loaded, name)) for name in loaded.files]


def _member(archive: np.lib.npyio.NpzFile, name: str) -> Array:
    try:
        return np.asarray(archive[name])
    except LOAD_ERRORS:
        # Archives often carry pickled settings beside the data: that matters only if it is read.
        return np.array(None)


def _columns(name: str, array: Array) -> Iterator[tuple[str, Array]]:
    """An array that is no table stays whole, to be refused if it is asked for."""
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _columns(field, array[field])
    elif array.ndim == 2 and array.shape[1] <= max(len(array), MAX_WIDE_ROW):
        for index, values in enumerate(array.T):
            yield (name and f"{name}:{index}"), values
    else:
        yield name, array
