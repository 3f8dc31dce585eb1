"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.cells import CellError, Labels
from gym_taskexp.logs.tables import Column, Role, check_size, column_title

SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
LOAD_ERRORS = (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)
# A longer row than this, in an array that is wider than tall, is a signal and not a sample.
MAX_WIDE_ROW = 100


class ArrayTable:
    """A two-dimensional array x has the columns "x:0", "x:1", …"""

    def __init__(self, path: Path) -> None:
        self.path = path
        columns = [column for name, array in _load(path) for column in _columns(name, array)]
        if not columns:
            raise InputError(f"{path} holds no columns: save an array with one row a sample")
        if columns[0][1].ndim != 1 and not columns[0][0]:
            raise _not_a_table(f"{path}: the array", columns[0][1])
        self.names = [name for name, _ in columns]
        self._columns = [values for _, values in columns]

    def read(self, picks: Sequence[tuple[Role, int]]) -> list[Column]:
        return [self._read_column(role, index) for role, index in picks]

    def _read_column(self, role: Role, index: int) -> Column:
        raw, title = self._columns[index], column_title(self.names, index)
        if raw.dtype.kind == "O":
            raise InputError(
                f"{self.path}, {title}: the array is damaged or pickled: save it as numbers"
            )
        if raw.ndim != 1 or len(raw) == 0:
            raise _not_a_table(f"{self.path}: {title}", raw)
        if role == "episode":
            return self._read_labels(raw, title)
        if role == "time" and raw.dtype.kind in "mM":
            raw = (raw - raw[np.argmin(np.isnat(raw))]) / np.timedelta64(1, "s")
        if raw.dtype.kind not in "biuf":
            raise InputError(f"{self.path}, {title}: the type is {raw.dtype}: save real numbers")
        column = Column(role, self.path, title, raw.astype(float))
        if np.isinf(column.values).any():
            row = int(np.isinf(column.values).argmax())
            raise InputError(
                f"{column.place(row)}: {raw[row]} is not finite: correct it, or make it NaN"
            )
        return column

    def _read_labels(self, raw: np.ndarray, title: str) -> Column:
        labels = Labels()
        codes: Array = np.empty(len(raw))
        for row, value in enumerate(raw.tolist()):
            try:
                codes[row] = labels.parse(str(value))
            except CellError as error:
                place = f"{self.path}, row {row}, {title}"
                raise InputError(f"{place}: {brief(value)} {error}") from None
        return Column("episode", self.path, title, codes, labels=list(labels.codes))


def _not_a_table(what: str, array: np.ndarray) -> InputError:
    return InputError(
        f"{what} has shape {array.shape}: save it with one row a sample and one column a signal"
    )


def _load(path: Path) -> list[tuple[str, np.ndarray]]:
    with path.open("rb") as file:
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


def _member(archive: np.lib.npyio.NpzFile, name: str) -> np.ndarray:
    try:
        return np.asarray(archive[name])
    except LOAD_ERRORS:
        # Archives often carry pickled settings beside the data: that matters only if it is read.
        return np.array(None)


def _columns(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """An array that is no table stays whole, to be refused if it is asked for."""
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _columns(field, array[field])
    elif array.ndim == 2 and array.shape[1] <= max(len(array), MAX_WIDE_ROW):
        for index, values in enumerate(array.T):
            yield (name and f"{name}:{index}"), values
    else:
        yield name, array
