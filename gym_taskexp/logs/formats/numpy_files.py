"""The arrays of .npy and .npz files. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import IO

from numpy.lib.format import read_array

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.formats.array_table import UNREADABLE, ArrayTable
from gym_taskexp.logs.formats.file_types import check_size
from gym_taskexp.logs.records.request import ReadRequest

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK\x03\x04"


def numpy_table(path: Path, file: IO[bytes], request: ReadRequest) -> ArrayTable:
    start = file.read(len(NPY_SIGNATURE))
    file.seek(0)
    if not start.startswith((NPY_SIGNATURE, ZIP_SIGNATURE)):
        raise InputError(f"{path} is not a NumPy file: write it with numpy.save or numpy.savez")
    try:
        if start == NPY_SIGNATURE:
            arrays = [("", read_array(file, allow_pickle=False))]
        else:
            arrays = _archive_arrays(path, file)
    except InputError:
        raise
    except Exception:  # a damaged header can raise almost anything
        raise InputError(
            f"{path} is damaged or holds pickled objects: save it again, as numbers"
        ) from None
    return ArrayTable(path, arrays, request)


def _archive_arrays(path: Path, file: IO[bytes]) -> list[tuple[str, Array]]:
    with zipfile.ZipFile(file) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        return [(name.removesuffix(".npy"), _member(archive, name)) for name in archive.namelist()]


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    try:
        with archive.open(name) as member:
            array = read_array(member, allow_pickle=False)
            member.read()  # the checksum is compared at the end, which a damaged shape stops before
            return array
    except Exception:
        # Archives often carry pickled settings beside the data: that matters only if it is read.
        return UNREADABLE
