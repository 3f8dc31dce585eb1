"""From a path to logs: a file is one log, and a folder is one log or several."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.arrays import ArrayTable
from gym_taskexp.logs.tables import (
    Column,
    Key,
    Request,
    Role,
    Table,
    array_columns,
    check_size,
    column_title,
    find_columns,
    matching_columns,
)
from gym_taskexp.logs.text import TextTable

ARRAY_SUFFIXES = (".npy", ".npz")
LOG_SUFFIXES = (".csv", ".tsv", ".txt", *ARRAY_SUFFIXES)
NOT_LOGS = (".", "~$", "__", "readme", "license", "licence")


class Log(NamedTuple):
    """The requested columns of one file, or of one folder's files side by side."""

    path: Path
    columns: list[Column]


class Pick(NamedTuple):
    role: Role
    table: Table
    column: int


def logs_at(path: Path, request: Request) -> Iterator[Log]:
    try:
        if path.is_dir():
            yield from _logs_in_folder(path, request)
        else:
            yield _file_log(path, request)
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or path}: {error.strerror}: check the path"
        ) from None


def header_names(paths: Iterable[Path], request: Request) -> list[str]:
    """The column names of all the logs. Whatever cannot be read is left for `logs_at` to report."""
    names: list[str] = []
    for path in paths:
        with contextlib.suppress(OSError, InputError):
            if path.is_dir():
                inner = _log_files(path) or [entry for entry in _entries(path) if entry.is_dir()]
                names += header_names(inner, request)
            else:
                names += _open(path, request).names
    return list(dict.fromkeys(names))


def _open(path: Path, request: Request) -> Table:
    check_size(path, path.stat().st_size)
    if not path.is_file():
        raise InputError(f"{path} is a device or a pipe: save the log to a file")
    return ArrayTable(path) if path.suffix.lower() in ARRAY_SUFFIXES else TextTable(path, request)


def _file_log(path: Path, request: Request) -> Log:
    table = _open(path, request)
    picks = [
        Pick(role, table, index)
        for role, key in request.columns
        for index in find_columns(key, table.names, path)
    ]
    return _read(path, picks)


def _logs_in_folder(folder: Path, request: Request) -> Iterator[Log]:
    files = _log_files(folder)
    if not files:
        subfolders = [entry for entry in _entries(folder) if entry.is_dir() and _log_files(entry)]
        if not subfolders:
            raise InputError(f"{folder} holds no logs: add {', '.join(LOG_SUFFIXES)} files")
        for subfolder in subfolders:
            yield from _logs_in_folder(subfolder, request)
    elif _are_whole_logs(files, request):
        for file in files:
            yield _file_log(file, request)
    else:
        yield _side_by_side(folder, files, request)


def _entries(folder: Path) -> list[Path]:
    """In name order, with run_2 before run_10."""

    def order(entry: Path) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name.lower()), entry.name

    entries = (entry for entry in folder.iterdir() if not entry.name.lower().startswith(NOT_LOGS))
    return sorted(entries, key=order)


def _log_files(folder: Path) -> list[Path]:
    return [e for e in _entries(folder) if e.suffix.lower() in LOG_SUFFIXES and not e.is_dir()]


def _split_key(key: Key) -> tuple[str | None, Key]:
    """The file and the column of "input.csv:1". A plain key has no file."""
    file, colon, column = str(key).partition(":")
    names_a_file = colon and file.strip().lower().endswith(LOG_SUFFIXES)
    return (file.strip(), column) if names_a_file else (None, key)


def _are_whole_logs(files: Sequence[Path], request: Request) -> bool:
    """One file with all the columns decides: another that lacks some is then an error."""
    keys = [key for _, key in request.columns]
    if any(_split_key(key)[0] for key in keys):
        return False
    # Column numbers that reach past the first file count on through the others.
    tables = (_open(file, request) for file in (files if request.names else files[:1]))
    return len(files) == 1 or any(_holds(table, keys) for table in tables)


def _holds(table: Table, keys: Iterable[Key]) -> bool:
    return all(matching_columns(k, table.names) or array_columns(k, table.names) for k in keys)


def _side_by_side(folder: Path, files: Sequence[Path], request: Request) -> Log:
    keys = [(role, *_split_key(key)) for role, key in request.columns]
    named = {file for _, file, _ in keys}
    if missing := sorted(name for name in named - {file.name for file in files} if name):
        raise InputError(f"{folder}: {unknown('file', missing[0], (f.name for f in files))}")
    plain = replace(request, columns=[(role, key) for role, _, key in keys])
    tables = {f.name: _open(f, plain) for f in files if None in named or f.name in named}

    picks = []
    for role, file, key in keys:
        searched = [tables[file]] if file else list(tables.values())
        columns = [(table, index) for table in searched for index in range(len(table.names))]
        names = [table.names[index] for table, index in columns]
        owners = dict.fromkeys(columns[i][0].path.name for i in matching_columns(key, names))
        if len(owners) > 1:
            example = f"{next(iter(owners))}:{key}"
            raise InputError(
                f"{folder}: column {brief(key)} is in {brief(list(owners))}: "
                f"name the file too, as in {example!r}"
            )
        found = find_columns(key, names, folder / (file or ""))
        picks += [Pick(role, *columns[i]) for i in found]
    return _read(folder, picks)


def _read(path: Path, picks: Sequence[Pick]) -> Log:
    """Read each table once, and keep the columns in the order in which they were asked for."""
    signals = [(pick.table, pick.column) for pick in picks if pick.role in ("states", "inputs")]
    for table, index in signals:
        if signals.count((table, index)) > 1:
            raise InputError(
                f"{table.path}: {column_title(table.names, index)} is given twice among the "
                "states and inputs: give it once"
            )
    columns = {
        table: iter(table.read([(p.role, p.column) for p in picks if p.table is table]))
        for table in dict.fromkeys(pick.table for pick in picks)
    }
    return Log(path, [next(columns[pick.table]) for pick in picks])
