"""From a text file's bytes to UTF-8 with one kind of line ending."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.tables import fold, option

SNIFF_BYTES = 65_536
CHUNK_BYTES = 250_000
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
CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")


def as_utf8(data: bytes, path: Path, encoding: str | None, names: Sequence[str]) -> bytes:
    """`data` in UTF-8, its lines ended by LF. The column `names` tell code pages apart."""
    encoding = _marked_encoding(data) or encoding or _utf16_without_mark(data)
    try:
        if encoding or not data.isascii():
            text = data.decode(encoding) if encoding else _decode_unmarked(data, names)
            data = text.lstrip("\ufeff").encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text: "
            f"save it as UTF-8, or correct {option('encoding')}"
        ) from None
    data = data.rstrip(b"\x1a")
    if b"\r" in data:
        data = _with_line_feeds(data)
    # A search by pattern takes longer than all of the parsing, so it runs only to find the place.
    chunks = np.array_split(np.frombuffer(data, np.uint8), 1 + len(data) // CHUNK_BYTES)
    if any(
        chunk.min(initial=9) < 9 or (chunk - np.uint8(14)).min(initial=12) < 12 for chunk in chunks
    ):
        control = next(CONTROL_CHARACTER.finditer(data))
        line = data.count(b"\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: the byte {control[0][0]:#04x} is not text: "
            "remove the damaged part, or save the log as CSV"
        )
    return data


def _with_line_feeds(data: bytes) -> bytes:
    codes = np.frombuffer(data + b" ", np.uint8)
    if (codes[np.flatnonzero(codes == ord("\r")) + 1] == ord("\n")).all():
        return data.replace(b"\r", b"")
    # CR CR LF is one line ending: Python's csv module writes it on Windows.
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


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
