"""The columns of a polars or pandas frame."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gym_taskexp.checks import Array
from gym_taskexp.logs.formats.array_table import ArrayTable
from gym_taskexp.logs.records.request import ReadRequest

# The column in which pandas saves an index that has no name to Parquet.
SAVED_INDEX = "__index_level_0__"


def frame_table(name: Path, frame: Any, request: ReadRequest) -> ArrayTable:
    """A pandas index is a column if it has a name. An unnamed one of times is named "time"."""
    arrays = _polars_arrays(frame) if isinstance(frame, pl.DataFrame) else _pandas_arrays(frame)
    return ArrayTable(name, arrays, request)


def _pandas_arrays(frame: Any) -> list[tuple[str, Array]]:
    arrays = [(str(name), column.to_numpy()) for name, column in frame.items()]
    column_names = {name for name, _ in arrays}
    for number in range(frame.index.nlevels):
        level = frame.index.get_level_values(number)
        name = level.name
        if name is None and level.dtype.kind in "mM":
            name = "time"
        if name is not None and str(name) not in column_names:
            arrays.append((str(name), level.to_numpy()))
    return arrays


def _polars_arrays(frame: pl.DataFrame) -> list[tuple[str, Array]]:
    if SAVED_INDEX in frame and frame[SAVED_INDEX].dtype.is_temporal() and "time" not in frame:
        frame = frame.rename({SAVED_INDEX: "time"})
    return [(column.name, _to_numpy(column)) for column in frame]


def _to_numpy(column: pl.Series) -> Array:
    dtype = column.dtype
    if isinstance(dtype, pl.Array) and (dtype.inner.is_integer() or dtype.inner.is_float()):
        return column.cast(pl.Array(pl.Float64, dtype.size)).to_numpy()
    if dtype.is_nested():
        return np.empty((len(column), 0, 0))  # no table, which matters only if it is read
    if dtype in (pl.Int128, pl.UInt128):  # NumPy has no such type
        return column.cast(pl.Float64).to_numpy()
    return column.to_numpy()
