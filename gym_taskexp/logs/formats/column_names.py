"""Finds a table's columns the way people name them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.records.column import MAX_QUOTED
from gym_taskexp.logs.records.request import ColumnKey, option

MAX_LISTED_NAMES = 20


def normalise(name: str) -> str:
    """`name` without what differs between two spellings of it: case, spacing and quotes."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return "".join(plain.split()).strip("\"'“”‘’")


def column_title(names: Sequence[str], position: int) -> str:
    """What messages call a column."""
    name = names[position]
    return f"column {brief(name, MAX_QUOTED)}" if name else f"column {position}"


def find_columns(key: ColumnKey, names: Sequence[str], path: Path) -> list[int]:
    """The one column that `key` means, or all the columns of the array that it names."""
    matches = matching_columns(key, names)
    if len(matches) > 1:
        raise InputError(
            f"{path}: {brief(key)} matches columns {brief(matches)}: rename one, or give its number"
        )
    matches = matches or _array_columns(key, names)
    if not matches:
        raise _no_such_column(key, names, path)
    return matches


def has_columns(keys: Iterable[ColumnKey], names: Sequence[str]) -> bool:
    return all(matching_columns(key, names) or _array_columns(key, names) for key in keys)


def matching_columns(key: ColumnKey, names: Sequence[str]) -> list[int]:
    """Every column that `key` may mean: by name, or else by number."""
    if isinstance(key, str):
        matches = _columns_named(key, names)
        if matches or not key.strip().isdecimal():
            return matches
    return [int(key)] if int(key) < len(names) else []


def _columns_named(key: str, names: Sequence[str]) -> list[int]:
    """An exact name wins over one that matches only when normalised."""
    # An apostrophe keeps a spreadsheet from running a name as a formula. So the name 'a stands
    # for the key a, and the key 'a is first looked for as ''a.
    escaped = f"'{key}"
    spellings = (escaped, key) if key.startswith("'") else (key, escaped)
    for spelling in spellings:
        if spelling in names:
            return [position for position, name in enumerate(names) if name == spelling]
    plain_key = normalise(key)
    return [
        position for position, name in enumerate(names) if name and normalise(name) == plain_key
    ]


def _array_columns(key: ColumnKey, names: Sequence[str]) -> list[int]:
    """The columns "x:0", "x:1", … of the two-dimensional array that `key` names."""
    if not isinstance(key, str):
        return []
    array_names = []
    for name in names:
        array_name, _, number = name.rpartition(":")
        array_names.append(array_name if number.isdecimal() else "")
    matches = matching_columns(key, array_names)
    matched_arrays = {array_names[position] for position in matches} - {""}
    return matches if len(matched_arrays) == 1 else []


def _no_such_column(key: ColumnKey, names: Sequence[str], path: Path) -> InputError:
    last = len(names) - 1
    if isinstance(key, int) or key.strip().isdecimal():
        return InputError(f"{path} has no column {key}: give a number from 0 to {last}")
    if not any(names):
        return InputError(
            f"{path} has no header to find {brief(key)} in: give column numbers, from 0 to {last}"
        )
    choices = [_printable(name) for name in dict.fromkeys(names) if name]
    if len(choices) > MAX_LISTED_NAMES:
        choices = [*difflib.get_close_matches(key, choices, n=MAX_LISTED_NAMES, cutoff=0), "…"]
    hint = "" if key.isascii() else f"; if these look garbled, set {option('encoding')}"
    return InputError(f"{path}: {unknown('column', key, choices)}{hint}")


def _printable(name: str) -> str:
    """A name on one short line, without the control characters that damage may have put in it."""
    short = " ".join(name.split())[:MAX_QUOTED]
    return "".join(character if character.isprintable() else "?" for character in short)
