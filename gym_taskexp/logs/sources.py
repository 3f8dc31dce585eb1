"""From files, folders and frames to logs.

A file or a frame is one log, and so is each sheet of a workbook. A folder is one log a file, or
one log in all if its files share the columns out.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.folders import files_with, log_files, log_subfolders
from gym_taskexp.logs.formats.column_names import find_columns, has_columns, matching_columns
from gym_taskexp.logs.formats.file_types import LOG_SUFFIXES, PACKED_SUFFIXES
from gym_taskexp.logs.formats.table import Table, TableColumn, read_columns
from gym_taskexp.logs.records.column import Log
from gym_taskexp.logs.records.request import SIGNAL_ROLES, ColumnKey, ReadRequest, Role


class NamedFrame(NamedTuple):
    """A pandas or polars frame, and what messages call it."""

    name: Path
    frame: Any


Source = Path | NamedFrame


def open_logs(sources: Iterable[Source], request: ReadRequest) -> Iterator[Log]:
    """The logs of all the sources, one at a time."""
    opened = set()
    for source in sources:
        for log in _logs_of(source, request):
            # The same data twice would pass for more evidence than there is.
            identity = id(source.frame) if isinstance(source, NamedFrame) else log.path.resolve()
            if identity in opened:
                raise InputError(f"{log.path} is given twice: give each log once")
            opened.add(identity)
            yield log


def header_names(sources: Iterable[Source], request: ReadRequest) -> list[str]:
    """The column names of all the logs. What cannot be read is left for `open_logs` to report."""
    names: list[str] = []
    for source in sources:
        with suppress(OSError, InputError):
            if isinstance(source, Path) and source.is_dir():
                names += header_names(log_files(source) or log_subfolders(source), request)
            else:
                names += [name for table in _tables(source, request) for name in table.names]
    return list(dict.fromkeys(names))


def _logs_of(source: Source, request: ReadRequest) -> Iterator[Log]:
    try:
        if isinstance(source, Path) and source.is_dir():
            yield from _folder_logs(source, request)
        else:
            yield from _table_logs(source, request)
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or source}: {error.strerror}: check the path"
        ) from None


def _tables(source: Source, request: ReadRequest) -> list[Table]:
    """A source's tables. Of a workbook's sheets, those that have the signals, or else the first."""
    # These load polars, which `import gym_taskexp` must not wait for.
    from gym_taskexp.logs.formats.files import file_tables
    from gym_taskexp.logs.formats.frames import frame_table

    if isinstance(source, NamedFrame):
        return [frame_table(source.name, source.frame, request)]
    tables = file_tables(source, request)
    signals = [key for role, key in request.columns if role in SIGNAL_ROLES]
    return [table for table in tables if has_columns(signals, table.names)] or tables[:1]


def _table_logs(source: Source, request: ReadRequest) -> Iterator[Log]:
    tables = _tables(source, request)
    if len(tables) > 1:
        repair = "read {} sheets as separate logs: to read one, give it as FILE:SHEET"
        request.report.add_repair(repair, tables[0].path, len(tables))
    for table in tables:
        wanted = [
            TableColumn(role, table, index)
            for role, key in request.columns
            for index in _find(role, key, table.names, table.path)
        ]
        yield Log(table.path, read_columns(wanted))


def _folder_logs(folder: Path, request: ReadRequest) -> Iterator[Log]:
    files = log_files(folder)
    left_out = [file for file in files_with(PACKED_SUFFIXES, folder) if file not in files]
    if left_out:
        repair = "left out {} file(s) beside plainer logs: name them to read them"
        request.report.add_repair(repair, left_out[0], len(left_out))

    if not files:
        subfolders = log_subfolders(folder)
        if not subfolders:
            raise InputError(f"{folder} holds no logs: add {', '.join(LOG_SUFFIXES)} files")
        for subfolder in subfolders:
            yield from _folder_logs(subfolder, request)
    elif _are_whole_logs(files, request):
        for file in files:
            yield from _table_logs(file, request)
    else:
        yield _side_by_side(folder, files, request)


def _are_whole_logs(files: Sequence[Path], request: ReadRequest) -> bool:
    """One file with all the columns decides it. Another that lacks some is then an error."""
    keys = [key for _, key in request.columns]
    if any(_file_and_column(key)[0] for key in keys):
        return False
    if len(files) == 1:
        return True
    # Column numbers that reach past the first file count on through the others.
    candidates = files if request.names else files[:1]
    return any(has_columns(keys, _tables(file, request)[0].names) for file in candidates)


def _file_and_column(key: ColumnKey) -> tuple[str | None, ColumnKey]:
    """Split a key such as "input.csv:1". A plain key has no file."""
    file, colon, column = str(key).partition(":")
    if colon and file.strip().lower().endswith(LOG_SUFFIXES):
        return file.strip(), column
    return None, key


def _side_by_side(folder: Path, files: Sequence[Path], request: ReadRequest) -> Log:
    """One log from files that each hold some of its columns."""
    keys = [(role, *_file_and_column(key)) for role, key in request.columns]
    file_names = [file.name for file in files]
    named_files = [file for _, file, _ in keys if file]
    if absent := sorted(set(named_files) - set(file_names)):
        raise InputError(f"{folder}: {unknown('file', absent[0], file_names)}")
    if len(named_files) == len(keys):
        files = [file for file in files if file.name in named_files]

    plain_request = replace(request, columns=[(role, key) for role, _, key in keys])
    tables = {file.name: _tables(file, plain_request)[0] for file in files}
    # A column that no file has is reported first: but for it, each file may be a whole log.
    all_names = [name for table in tables.values() for name in table.names]
    for role, file_name, key in keys:
        if not file_name and not has_columns([key], all_names):
            _find(role, key, all_names, folder)
    wanted = []
    for role, file_name, key in keys:
        if file_name:
            wanted += _find_among([tables[file_name]], role, key, folder / file_name)
        else:
            wanted += _find_among(tables.values(), role, key, folder)
    return Log(folder, read_columns(wanted))


def _find_among(
    tables: Iterable[Table], role: Role, key: ColumnKey, path: Path
) -> list[TableColumn]:
    """The columns that `key` means, in the tables taken as one wide table."""
    columns = [
        TableColumn(role, table, index) for table in tables for index in range(len(table.names))
    ]
    names = [column.table.names[column.position] for column in columns]
    owners = [columns[match].table.path.name for match in matching_columns(key, names)]
    owners = list(dict.fromkeys(owners))
    if len(owners) > 1:
        example = f"{owners[0]}:{key}"
        raise InputError(
            f"{path}: column {brief(key)} is in {brief(owners)}: "
            f"name the file too, as in {example!r}"
        )
    return [columns[match] for match in _find(role, key, names, path)]


def _find(role: Role, key: ColumnKey, names: Sequence[str], path: Path) -> list[int]:
    try:
        return find_columns(key, names, path)
    except InputError as error:
        if role != "exogenous":
            raise
        raise InputError(
            f"{error}. Log this exogenous signal, or name its column with "
            "exogenous={name: column} (--exogenous NAME=COLUMN)"
        ) from None
