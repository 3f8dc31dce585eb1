"""Which of a folder's files are logs, and in what order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from gym_taskexp.logs.formats.file_types import LOG_SUFFIXES, PACKED_SUFFIXES, PLAIN_SUFFIXES

# Hidden files, Excel's lock files, folders such as __MACOSX, and a data set's notes.
IGNORED_PREFIXES = (".", "~$", "__", "readme", "license", "licence")


def log_files(folder: Path) -> list[Path]:
    """The folder's logs. Beside plain files, packed ones are most often copies or notes."""
    plain = files_with(PLAIN_SUFFIXES, folder)
    if plain or any(files_with(PLAIN_SUFFIXES, inner) for inner in log_subfolders(folder)):
        return plain
    return files_with(PACKED_SUFFIXES, folder)


def log_subfolders(folder: Path) -> list[Path]:
    subfolders = [entry for entry in _entries(folder) if entry.is_dir()]
    return [subfolder for subfolder in subfolders if files_with(LOG_SUFFIXES, subfolder)]


def files_with(suffixes: Sequence[str], folder: Path) -> list[Path]:
    entries = _entries(folder)
    return [entry for entry in entries if entry.suffix.lower() in suffixes and not entry.is_dir()]


def _entries(folder: Path) -> list[Path]:
    entries = [
        entry for entry in folder.iterdir() if not entry.name.lower().startswith(IGNORED_PREFIXES)
    ]
    return sorted(entries, key=_natural_order)


def _natural_order(entry: Path) -> tuple[str, str]:
    """A sort key that puts run_2 before run_10."""
    padded = re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name.lower())
    return padded, entry.name
