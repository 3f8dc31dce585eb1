"""NumPy archives, from bytes to `Fields`, with no library's error let through."""

from __future__ import annotations

import io
import json
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.stored_fields import DamagedFileError, Fields, json_table

# A zip file ends in a record with this signature, which holds the number of its members.
_ZIP_END_SIGNATURE = b"PK\x05\x06"
_ZIP_END_MEMBER_COUNT = struct.Struct("<10xH")
_ZIP_COUNT_LIMIT = 0xFFFF


def json_as_array(table: dict[str, Any]) -> Array:
    """A table as a member of an archive, which `json_member` reads."""
    return np.frombuffer(json.dumps(table).encode(), dtype=np.uint8)


def json_member(archive: Fields, name: str) -> Fields:
    content = archive.array(name).tobytes()
    return Fields(archive.path, json_table(archive.path, content, name), f"{name}.")


def archive_bytes(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def parse_archive(path: Path, content: bytes) -> Fields:
    """The arrays of an .npz file, without pickle.

    `np.load` would not do. It stops where an array's own header says that the array ends, which
    may be before the zip's checksum is tested. And it does not notice lost members.
    """
    # On damaged bytes, zipfile and NumPy raise nearly any kind of error.
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        member_count = _member_count(content)
    except Exception:
        raise DamagedFileError(path, "the file is cut short, or is no .npz archive") from None
    members = archive.infolist()
    if member_count not in (len(members), _ZIP_COUNT_LIMIT):
        problem = f"its directory lists {len(members)} of its {member_count} arrays"
        raise DamagedFileError(path, problem)
    arrays = Fields(path, {})
    for member in members:
        name = member.filename.removesuffix(".npy")
        try:
            arrays.values[name] = np.lib.format.read_array(io.BytesIO(archive.read(member)))
        except Exception:
            raise arrays.damaged(name, "is corrupt, or is no array of numbers") from None
    return arrays


def _member_count(content: bytes) -> int:
    (count,) = _ZIP_END_MEMBER_COUNT.unpack_from(content, content.rindex(_ZIP_END_SIGNATURE))
    return int(count)
