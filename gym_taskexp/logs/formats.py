"""From a file or a frame to its tables, whatever the format."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs import tables, unpack
from gym_taskexp.logs.arrays import ArrayTable, frame_arrays, numpy_arrays
from gym_taskexp.logs.decoding import as_utf8
from gym_taskexp.logs.tables import Request, Table, check_size, too_large
from gym_taskexp.logs.text import TextTable

COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
BINARY = {
    b"PK\x03\x04": ("workbook", "an Excel workbook or a zip archive"),
    b"\xd0\xcf\x11\xe0": ("workbook", "an Excel workbook"),
    b"PAR1\x15": ("parquet", "a Parquet file"),
    b"MATLAB 5.0 MAT-file": ("matlab", "a MATLAB file"),
}
UNPACKING_SECONDS = 600
# The libraries' own words for it.
OUT_OF_ROOM = rb"memory allocation of|limit exceeded"


def frame_table(name: Path, frame: Any, request: Request) -> Table:
    return ArrayTable(name, frame_arrays(frame), request)


def file_tables(path: Path, request: Request) -> list[Table]:
    """One table, or one for each sheet that has any. "book.xlsx:name" is one sheet."""
    book, _, sheet = path.name.partition(":")
    is_sheet = book and sheet and not path.exists() and path.with_name(book).is_file()
    path, sheet = (path.with_name(book), sheet) if is_sheet else (path, "")
    check_size(path, path.stat().st_size)
    if not path.is_file():
        raise InputError(f"{path} is a device or a pipe: save the log to a file")
    with path.open("rb") as file:
        start = file.read(20)
        if path.suffix.lower() in (".npy", ".npz"):
            file.seek(0)
            return [ArrayTable(path, numpy_arrays(path, file), request)]
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path} is an HDF5 file: save the log as CSV, or in MATLAB with -v7")
    kind, title = next((kind for mark, kind in BINARY.items() if start.startswith(mark)), ("", ""))
    if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # version 4 has no signature
        kind, title = "matlab", "a MATLAB file"
    if sheet and kind != "workbook":
        raise InputError(f"{path} is no workbook: leave out {brief(':' + sheet)}")
    if not kind:
        data = as_utf8(_text_bytes(path, start), path, request.encoding, request.names)
        return [TextTable(path, data, request)]
    if path not in request.unpacked:
        request.unpacked[path] = _unpacked(path, kind, title)
    data = request.unpacked[path]
    if kind == "workbook":
        return _sheets(path, json.loads(data), sheet, request)
    if kind == "parquet":
        return [frame_table(path, pl.read_ipc(data), request)]
    if not data:
        raise InputError(
            f"{path} holds no vectors or matrices: save the signals as such, or in a struct; "
            "write a table or a timetable as CSV"
        )
    return [ArrayTable(path, numpy_arrays(path, io.BytesIO(data)), request)]


def _text_bytes(path: Path, start: bytes) -> bytes:
    opener = next((opener for mark, opener in COMPRESSED.items() if start.startswith(mark)), None)
    if opener is None:
        return path.read_bytes()
    try:
        with opener(path) as file:
            # Seeking unpacks without keeping.
            if file.seek(tables.MAX_BYTES + 1) > tables.MAX_BYTES:
                raise too_large(path)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{path} is a damaged archive: copy it again") from None


def _unpacked(path: Path, kind: str, title: str) -> bytes:
    command = [sys.executable, "-P", unpack.__file__, kind, str(path), str(tables.MAX_BYTES)]
    # Each thread's stack and buffers count against the cap.
    threads = {"POLARS_MAX_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}
    with suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            command, capture_output=True, env=os.environ | threads, timeout=UNPACKING_SECONDS
        )
        if done.returncode == 0:
            return done.stdout
        if done.returncode == unpack.TOO_LARGE or re.search(OUT_OF_ROOM, done.stderr):
            raise too_large(path)
        if b"ModuleNotFoundError" in done.stderr:
            raise InputError(f"cannot read {path}: reinstall gym-taskexp, to get its dependencies")
    raise InputError(
        f"{path} is {title} that cannot be read: save it again with no password, or as CSV"
    )


def _sheets(
    path: Path, texts: dict[str, tuple[str, bool]], chosen: str, request: Request
) -> list[Table]:
    if chosen and chosen not in texts:
        raise InputError(f"{path}: {unknown('sheet', chosen, texts)}")
    sheets: list[Table] = []
    errors = []
    for name in [chosen] if chosen else texts:
        source = Path(f"{path}:{name}") if len(texts) > 1 else path
        text, has_typed_numbers = texts[name]
        # The option is for text: stored numbers have points, whatever the spreadsheet showed.
        asked = request if has_typed_numbers else replace(request, decimal=None)
        try:
            sheets.append(TextTable(source, text.encode(), asked, ","))
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if errors else InputError(f"{path} has no sheets: give a log")
    return sheets
