"""Checks on the arguments of `read_logs`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gym_taskexp.checks import InputError, brief, real_number, whole_number
from gym_taskexp.logs.records.request import ColumnKey, ReadRequest, Role
from gym_taskexp.logs.sources import NamedFrame, Source


def checked_request(
    states: Any,
    inputs: Any,
    *,
    time: Any = None,
    episode: Any = None,
    sample_time: Any = None,
    encoding: Any = None,
    decimal: Any = None,
    keep_missing: Any = False,
) -> ReadRequest:
    columns = _signal_columns("states", states) + _signal_columns("inputs", inputs)
    if isinstance(time, list | tuple) and len(time) == 2:
        columns.append(("date", _checked_key("time", time[0])))
        columns.append(("time", _checked_key("time", time[1])))
    elif time is not None:
        columns.append(("time", _checked_key("time", time)))
    if episode is not None:
        columns.append(("episode", _checked_key("episode", episode)))

    if sample_time is not None:
        sample_time = real_number("sample_time", sample_time)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {brief(decimal)}: give '.' or ','")
    if encoding is not None:
        _check_encoding(encoding)
    return ReadRequest(columns, encoding, decimal, sample_time, bool(keep_missing))


def checked_sources(paths: Any) -> list[Source]:
    listed = _as_list(paths)
    if not listed or not all(_is_frame(path) or _is_path(path) for path in listed):
        raise InputError(
            f"paths is {brief(listed)}: give one or more files, folders or data frames"
        )
    return [
        NamedFrame(Path(f"frame {number}"), source) if _is_frame(source) else Path(source)
        for number, source in enumerate(listed)
    ]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and value != ""


def _is_frame(value: Any) -> bool:
    """Whether `value` is a pandas or polars frame, told without loading either library."""
    return any(
        base.__name__ == "DataFrame" and base.__module__.split(".")[0] in ("pandas", "polars")
        for base in type(value).__mro__
    )


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, str | bytes) or _is_frame(value) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def _signal_columns(role: Role, value: Any) -> list[tuple[Role, ColumnKey]]:
    keys = _as_list(value)
    is_unordered = isinstance(value, set | frozenset)
    if is_unordered or (role == "states" and not keys):
        raise InputError(f"{role} is {brief(value)}: give a list of one or more columns")
    return [(role, _checked_key(role, key)) for key in keys]


def _checked_key(argument: str, key: Any) -> ColumnKey:
    if isinstance(key, str) and key.strip():
        return str(key)
    try:
        return whole_number(argument, key)
    except InputError:
        raise InputError(
            f"{argument} holds {brief(key)}: give a column's name, or its number from 0"
        ) from None


def _check_encoding(encoding: Any) -> None:
    try:
        "0".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding is {brief(encoding)}: give a name such as 'utf-8' or 'cp1252'"
        ) from None
