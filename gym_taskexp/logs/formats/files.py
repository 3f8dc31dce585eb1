"""Tells a file's format, and opens it as tables.

The first bytes decide where they can, since suffixes lie: many an ".xls" file is plain text.
"""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.formats import file_types
from gym_taskexp.logs.formats.child_process import BinaryFormat, unpack_in_child
from gym_taskexp.logs.formats.frames import frame_table
from gym_taskexp.logs.formats.numpy_files import numpy_table
from gym_taskexp.logs.formats.table import Table
from gym_taskexp.logs.formats.text_encoding import CONTROL_CHARACTER, to_utf8
from gym_taskexp.logs.formats.text_table import TextTable
from gym_taskexp.logs.records.request import ReadRequest

SIGNATURE_BYTES = 20
MATLAB = BinaryFormat("matlab", "a MATLAB file")
BINARY_SIGNATURES = {
    b"PK\x03\x04": BinaryFormat("workbook", "an Excel or OpenDocument workbook, or a zip archive,"),
    b"\xd0\xcf\x11\xe0": BinaryFormat("workbook", "an Excel workbook"),
    b"PAR1\x15": BinaryFormat("parquet", "a Parquet file"),
    b"MATLAB 5.0 MAT-file": MATLAB,
}
HDF5_SIGNATURES = (b"MATLAB 7.3", b"\x89HDF")
COMPRESSION_PATTERNS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def file_tables(path: Path, request: ReadRequest) -> list[Table]:
    """One table, or one for each sheet that has data. "book.xlsx:name" is one sheet."""
    path, sheet = _file_and_sheet(path)
    file_types.check_size(path, path.stat().st_size)
    if not path.is_file():
        raise InputError(f"{path} is a device or a pipe: save the log to a file")
    with path.open("rb") as file:
        if path.suffix.lower() in (".npy", ".npz"):
            return [numpy_table(path, file, request)]
        start = file.read(SIGNATURE_BYTES)

    binary = _binary_format(path, start)
    if sheet and (binary is None or binary.kind != "workbook"):
        raise InputError(f"{path} is no workbook: leave out {brief(':' + sheet)}")
    if binary is None:
        return [TextTable(path, _text(path, start, request), request)]

    if path not in request.unpacked:
        request.unpacked[path] = unpack_in_child(path, binary)
    data = request.unpacked[path]
    if binary.kind == "workbook":
        return _sheet_tables(path, json.loads(data), sheet, request)
    if binary.kind == "parquet":
        return [frame_table(path, pl.read_ipc(data), request)]
    if not data:
        raise InputError(
            f"{path} holds no vectors or matrices: save the signals as such, or in a struct; "
            "write a table or a timetable as CSV"
        )
    return [numpy_table(path, io.BytesIO(data), request)]


def _file_and_sheet(path: Path) -> tuple[Path, str]:
    """The sheet is empty unless the path is "book:sheet", and no file has that very name."""
    book, _, sheet = path.name.partition(":")
    if book and sheet and not path.exists() and path.with_name(book).is_file():
        return path.with_name(book), sheet
    return path, ""


def _binary_format(path: Path, start: bytes) -> BinaryFormat | None:
    if start.startswith(HDF5_SIGNATURES):
        raise InputError(f"{path} is an HDF5 file: save the log as CSV, or in MATLAB with -v7")
    if path.suffix.lower() == ".mat" and b"\0" in start[:4]:  # version 4 has no signature
        return MATLAB
    for signature, binary in BINARY_SIGNATURES.items():
        if start.startswith(signature):
            return binary
    return None


def _text(path: Path, start: bytes, request: ReadRequest) -> bytes:
    """The file's text in UTF-8, decompressed if it needs to be."""
    for pattern, opener in COMPRESSION_PATTERNS.items():
        if re.match(pattern, start):
            return to_utf8(_decompressed(path, opener), path, request)
    try:
        return to_utf8(path.read_bytes(), path, request)
    except InputError:
        if path.suffix.lower() in file_types.PACKED_SUFFIXES and CONTROL_CHARACTER.search(start):
            raise InputError(
                f"{path} does not start as a {path.suffix} file does, so it is damaged: "
                "copy or save it again"
            ) from None
        raise


def _decompressed(path: Path, opener: Callable[..., Any]) -> bytes:
    try:
        with opener(path) as file:
            # Seeking decompresses without keeping, so a huge file costs no memory.
            file_types.check_size(path, file.seek(file_types.MAX_BYTES + 1))
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{path} is a damaged archive: copy it again") from None


def _sheet_tables(
    path: Path, sheets: dict[str, Any], chosen: str, request: ReadRequest
) -> list[Table]:
    """`sheets` is what `unpack_script.unpack_workbook` gives. Those without a table are skipped."""
    if chosen and chosen not in sheets:
        raise InputError(f"{path}: {unknown('sheet', chosen, sheets)}")
    names = [chosen] if chosen else list(sheets)
    if not names:
        raise InputError(f"{path} has no sheets: give a log")
    tables: list[Table] = []
    errors = []
    for name in names:
        sheet = sheets[name]
        sheet_path = Path(f"{path}:{name}") if len(sheets) > 1 else path
        # `decimal` is for text. Stored numbers have points, whatever the spreadsheet showed.
        sheet_request = request if sheet["has_text_numbers"] else replace(request, decimal=None)
        try:
            tables.append(TextTable(sheet_path, sheet["csv"].encode(), sheet_request, ","))
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return tables
