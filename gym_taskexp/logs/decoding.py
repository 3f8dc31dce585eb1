"""From a text file's bytes to UTF-8 with one kind of line ending."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gym_taskexp.checks import InputError
from gym_taskexp.logs.tables import fold, option

SNIFF_BYTES = 65_536
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 850, 437, 932, 936, 949, 950)),
    "mac_roman",
)
OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"MATLAB 5.0 MAT-file": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1\x15": "a Parquet file",
}
CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")


def read_as_utf8(path: Path, encoding: str | None, names: Sequence[str]) -> bytes:
    """The file in UTF-8, its lines ended by LF. The column `names` tell code pages apart."""
    data = path.read_bytes()
    for signature, kind in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}: save the log as CSV, .npy or .npz")
    encoding = _marked_encoding(data) or encoding or _utf16_without_mark(data)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data, names)
        data = text.lstrip("\ufeff").rstrip("\x1a").encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text: "
            f"save it as UTF-8, or correct {option('encoding')}"
        ) from None
    # CR CR LF is one line ending: Python's csv module writes it on Windows.
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if control := CONTROL_CHARACTER.search(data):
        line = data.count(b"\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: the byte {control[0][0]:#04x} is not text: "
            "remove the damaged part, or save the log as CSV, .npy or .npz"
        )
    return data


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _utf16_without_mark(data: bytes) -> str | None:
    head = data[:SNIFF_BYTES]
    # In UTF-16, every other byte of a digit or a separator is zero.
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > max(len(high_bytes) / 2, 0.9 * head.count(0)):
            return encoding
    return None


def _decode_unmarked(data: bytes, names: Sequence[str]) -> str:
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")

    def spells_the_names(encoding: str) -> bool:
        head = fold(data[:SNIFF_BYTES].decode(encoding, errors="replace"))
        return all(fold(name) in head for name in names if not name.isascii())

    # Numbers are the same in all of these, and escapes keep labels with stray bytes distinct.
    encoding = next(filter(spells_the_names, (*CODE_PAGES, "utf-8")), CODE_PAGES[0])
    return data.decode(encoding, errors="backslashreplace")
