"""From a path to logs: a file is one log, and a folder is one log or several."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.tables import (
    Column,
    Key,
    Request,
    Role,
    Table,
    array_columns,
    column_title,
    find_columns,
    fold,
    matching_columns,
)

PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".npz")
# Beside plain files, these are most often copies of them, or notes.
PACKED_SUFFIXES = (
    ".xlsx",
    ".xlsm",
    ".xlsb",
    ".xls",
    ".ods",
    ".parquet",
    ".mat",
    ".gz",
    ".bz2",
    ".xz",
)
LOG_SUFFIXES = PLAIN_SUFFIXES + PACKED_SUFFIXES
NOT_LOGS = (".", "~$", "__", "readme", "license", "licence")
DATE_NAME = r"(date|datum|fecha)([(\[].*)?"


class Frame(NamedTuple):
    """A pandas or polars frame, and what messages call it."""

    name: Path
    content: Any


Source = Path | Frame


class Log(NamedTuple):
    """The requested columns of one file, or of one folder's files side by side."""

    path: Path
    columns: list[Column]


class Pick(NamedTuple):
    role: Role
    table: Table
    column: int


def logs_at(source: Source, request: Request) -> Iterator[Log]:
    try:
        if isinstance(source, Path) and source.is_dir():
            yield from _logs_in_folder(source, request)
        else:
            yield from _table_logs(source, request)
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or source}: {error.strerror}: check the path"
        ) from None


def header_names(sources: Iterable[Source], request: Request) -> list[str]:
    """The column names of all the logs. Whatever cannot be read is left for `logs_at` to report."""
    names: list[str] = []
    for source in sources:
        with contextlib.suppress(OSError, InputError):
            if isinstance(source, Path) and source.is_dir():
                names += header_names(_log_files(source) or _subfolders(source), request)
            else:
                names += [name for table in _open(source, request) for name in table.names]
    return list(dict.fromkeys(names))


def _open(source: Source, request: Request) -> list[Table]:
    """Of a workbook's sheets, those that have the signals, or else the first."""
    from gym_taskexp.logs import formats  # loads the table library

    if isinstance(source, Frame):
        return [formats.frame_table(*source, request)]
    tables = formats.file_tables(source, request)
    signals = [key for role, key in request.columns if role in ("states", "inputs")]
    return [table for table in tables if _holds(table, signals)] or tables[:1]


def _table_logs(source: Source, request: Request) -> Iterator[Log]:
    tables = _open(source, request)
    if len(tables) > 1:
        repair = "read {} sheets as separate logs: to read one, give it as FILE:SHEET"
        request.account.note(repair, tables[0].path, len(tables))
    for table in tables:
        picks = [
            Pick(role, table, index)
            for role, key in request.columns
            for index in find_columns(key, table.names, table.path)
        ]
        yield _read(table.path, picks)


def _logs_in_folder(folder: Path, request: Request) -> Iterator[Log]:
    files = _log_files(folder)
    if others := [file for file in _files(folder, PACKED_SUFFIXES) if file not in files]:
        repair = "left out {} file(s) beside plainer logs: name them to read them"
        request.account.note(repair, others[0], len(others))
    if not files:
        if not (subfolders := _subfolders(folder)):
            raise InputError(f"{folder} holds no logs: add {', '.join(LOG_SUFFIXES)} files")
        for subfolder in subfolders:
            yield from _logs_in_folder(subfolder, request)
    elif _are_whole_logs(files, request):
        for file in files:
            yield from _table_logs(file, request)
    else:
        yield _side_by_side(folder, files, request)


def _entries(folder: Path) -> list[Path]:
    """In name order, with run_2 before run_10."""

    def order(entry: Path) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name.lower()), entry.name

    entries = (entry for entry in folder.iterdir() if not entry.name.lower().startswith(NOT_LOGS))
    return sorted(entries, key=order)


def _files(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    return [e for e in _entries(folder) if e.suffix.lower() in suffixes and not e.is_dir()]


def _subfolders(folder: Path) -> list[Path]:
    inner = [entry for entry in _entries(folder) if entry.is_dir()]
    return [entry for entry in inner if _files(entry, LOG_SUFFIXES)]


def _log_files(folder: Path) -> list[Path]:
    plain = _files(folder, PLAIN_SUFFIXES)
    if plain or any(_files(inner, PLAIN_SUFFIXES) for inner in _subfolders(folder)):
        return plain
    return _files(folder, PACKED_SUFFIXES)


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
    tables = (_open(file, request)[0] for file in (files if request.names else files[:1]))
    return len(files) == 1 or any(_holds(table, keys) for table in tables)


def _holds(table: Table, keys: Iterable[Key]) -> bool:
    return all(matching_columns(k, table.names) or array_columns(k, table.names) for k in keys)


def _side_by_side(folder: Path, files: Sequence[Path], request: Request) -> Log:
    keys = [(role, *_split_key(key)) for role, key in request.columns]
    named = {file for _, file, _ in keys}
    if missing := sorted(name for name in named - {file.name for file in files} if name):
        raise InputError(f"{folder}: {unknown('file', missing[0], (f.name for f in files))}")
    plain = replace(request, columns=[(role, key) for role, _, key in keys])
    tables = {f.name: _open(f, plain)[0] for f in files if None in named or f.name in named}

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
    for _, table, _ in [pick for pick in picks if pick.role == "time"]:
        taken = {pick.column for pick in picks if pick.table is table and pick.role != "episode"}
        named = [i for i, name in enumerate(table.names) if re.fullmatch(DATE_NAME, fold(name))]
        if all(pick.role != "date" for pick in picks):
            picks = [*picks, *(Pick("date", table, i) for i in named[:1] if i not in taken)]
    columns = {
        table: iter(table.read([(p.role, p.column) for p in picks if p.table is table]))
        for table in dict.fromkeys(pick.table for pick in picks)
    }
    read = [next(columns[pick.table]) for pick in picks]
    return Log(path, [column for column in read if column.role != "date"])
