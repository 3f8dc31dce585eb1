"""Reads the TensorBoard event files that runs hold."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from pathlib import Path

from gym_taskexp.stored_fields import DamagedFileError, read_bytes

EVENTS = "events.out.tfevents.*.taskexp"
# A record is its length, a checksum of the length, the event, and a checksum of the event.
_LENGTH = struct.Struct("<Q")
_CHECKSUM = struct.Struct("<I")


def event_time(path: Path) -> float:
    """When one of our event files was made. Its name says, so that survives copying."""
    stamp = re.search(r"\d+\.\d+", path.name)
    return float(stamp[0]) if stamp else path.stat().st_mtime


def read_scalars(path: Path) -> dict[int, dict[str, float]]:
    """The logged values, by step and then by tag. They have single precision."""
    from tensorboard.compat.proto.event_pb2 import Event

    scalars: dict[int, dict[str, float]] = {}
    for record in _records(path):
        event = Event.FromString(record)
        for value in event.summary.value:
            if value.HasField("simple_value"):
                scalars.setdefault(event.step, {})[value.tag] = value.simple_value
    return scalars


def _records(path: Path) -> Iterator[bytes]:
    content = read_bytes(path)
    position = 0
    while position < len(content):
        (length,) = _LENGTH.unpack(_checked_part(path, content, position, _LENGTH.size))
        position += _LENGTH.size + _CHECKSUM.size
        yield _checked_part(path, content, position, length)
        position += length + _CHECKSUM.size


def _checked_part(path: Path, content: bytes, start: int, length: int) -> bytes:
    """`length` bytes from `start`, which the checksum after them must match."""
    from tensorboard.summary.writer.record_writer import masked_crc32c

    end = start + length
    if end + _CHECKSUM.size > len(content):
        raise DamagedFileError(path, "the file is cut short")
    part = content[start:end]
    if _CHECKSUM.unpack_from(content, end) != (masked_crc32c(part),):
        raise DamagedFileError(path, f"the record at byte {start} does not match its checksum")
    return part
