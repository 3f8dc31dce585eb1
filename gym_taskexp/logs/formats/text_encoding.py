"""From a text file's bytes to UTF-8 with one kind of line ending."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.formats.column_names import normalise
from gym_taskexp.logs.records.request import ReadRequest, option

HEAD_BYTES = 65_536  # how much of a file is looked at to tell its encoding
CHUNK_BYTES = 250_000  # small enough to stay in the processor's cache
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
WINDOWS_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
DOS_PAGES = ("cp850", "cp437")
EAST_ASIAN_PAGES = ("cp932", "cp936", "cp949", "cp950")
CODE_PAGES = (*WINDOWS_PAGES, *DOS_PAGES, *EAST_ASIAN_PAGES, "mac_roman")
CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")
DOS_END_OF_FILE = b"\x1a"


def to_utf8(data: bytes, path: Path, request: ReadRequest) -> bytes:
    """`data` in UTF-8, with its lines ended by LF and no control character."""
    encoding = _marked_encoding(data) or request.encoding or _unmarked_utf16(data)
    try:
        if encoding or not data.isascii():
            text = data.decode(encoding) if encoding else _decode_unmarked(data, request.names)
            data = text.lstrip("\ufeff").encode()
    except UnicodeError as error:
        line = _line_at(data, getattr(error, "start", 0))
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text: "
            f"save it as UTF-8, or correct {option('encoding')}"
        ) from None

    data = _with_line_feeds(data.rstrip(DOS_END_OF_FILE))
    if _has_control_character(data):
        offset = next(CONTROL_CHARACTER.finditer(data)).start()
        raise InputError(
            f"{path}, line {_line_at(data, offset)}: the byte {data[offset]:#04x} is not text: "
            "remove the damaged part, or save the log as CSV"
        )
    return data


def _line_at(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16, the high byte of every digit and separator is zero, and hardly any other."""
    head = data[:HEAD_BYTES]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        zeros = high_bytes.count(0)
        if zeros > len(high_bytes) / 2 and zeros > 0.9 * head.count(0):
            return encoding
    return None


def _decode_unmarked(data: bytes, names: Sequence[str]) -> str:
    """As UTF-8, or else in the first code page that spells the requested column names."""
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")

    def spells_the_names(encoding: str) -> bool:
        head = normalise(data[:HEAD_BYTES].decode(encoding, errors="replace"))
        return all(normalise(name) in head for name in names if not name.isascii())

    # Numbers are the same in all of these, and escapes keep labels with stray bytes distinct.
    encoding = next(filter(spells_the_names, (*CODE_PAGES, "utf-8")), CODE_PAGES[0])
    return data.decode(encoding, errors="backslashreplace")


def _with_line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    # CR LF throughout is the usual case, and takes one quick pass.
    codes = np.frombuffer(data + b" ", np.uint8)
    after_returns = codes[np.flatnonzero(codes == ord("\r")) + 1]
    if (after_returns == ord("\n")).all():
        return data.replace(b"\r", b"")
    # CR CR LF is one line ending: Python's csv module writes it on Windows.
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _has_control_character(data: bytes) -> bool:
    """The answer of `CONTROL_CHARACTER.search`, which takes longer than all of the parsing."""
    codes = np.frombuffer(data, np.uint8)
    for start in range(0, len(codes), CHUNK_BYTES):
        chunk = codes[start : start + CHUNK_BYTES]
        # The subtraction wraps around below 0x0E, so one minimum tests the whole range.
        if chunk.min() <= 0x08 or (chunk - np.uint8(0x0E)).min() <= 0x19 - 0x0E:
            return True
    return False
