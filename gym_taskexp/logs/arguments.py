"""Checks on the arguments of `read_logs`."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gym_taskexp.checks import InputError, brief, real_number, unknown, whole_number
from gym_taskexp.logs.records.request import ColumnKey, ReadRequest, Role
from gym_taskexp.logs.sources import NamedFrame, Source


def checked_request(
    states: Any,
    inputs: Any,
    *,
    exogenous: Any = (),
    interpolate: Any = (),
    until: Any = (),
    time: Any = None,
    time_unit: Any = None,
    episode: Any = None,
    sample_time: Any = None,
    encoding: Any = None,
    decimal: Any = None,
    keep_missing: Any = False,
    keep_times: Any = None,
    max_gap: Any = None,
) -> ReadRequest:
    columns = _signal_columns("states", states)
    input_columns = _signal_columns("inputs", inputs)
    signals = _exogenous_columns(exogenous)
    columns += input_columns
    columns += [("exogenous", key) for key in signals.values()]
    driving = [*(key for _, key in input_columns), *signals]
    is_interpolated = _listed_among("interpolate", interpolate, driving)
    acts_until = _listed_among("until", until, driving)
    for name, is_linear, is_late in zip(driving, is_interpolated, acts_until, strict=True):
        if is_linear and is_late:
            raise InputError(f"{name} is in both interpolate and until: list it in only one")

    if isinstance(time, list | tuple) and len(time) == 2:
        columns.append(("date", _checked_key("time", time[0])))
        columns.append(("time", _checked_key("time", time[1])))
    elif time is not None:
        columns.append(("time", _checked_key("time", time)))
    if episode is not None:
        columns.append(("episode", _checked_key("episode", episode)))

    if sample_time is not None:
        sample_time = real_number("sample_time", sample_time)
        if keep_times:
            raise InputError("sample_time resamples, and keep_times does not: give only one")
    if max_gap is not None and not (isinstance(max_gap, float) and max_gap == math.inf):
        max_gap = real_number("max_gap", max_gap)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {brief(decimal)}: give '.' or ','")
    if encoding is not None:
        _check_encoding(encoding)
    return ReadRequest(
        columns=columns,
        encoding=encoding,
        decimal=decimal,
        sample_time=sample_time,
        keep_missing=bool(keep_missing),
        keep_times=None if keep_times is None else bool(keep_times),
        max_gap=max_gap,
        time_unit=1.0 if time_unit is None else real_number("time_unit", time_unit),
        exogenous_names=list(signals),
        is_interpolated=is_interpolated,
        acts_until=acts_until,
    )


def checked_sources(paths: Any) -> list[Source]:
    listed = as_list(paths)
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


def as_list(value: Any) -> list[Any]:
    if isinstance(value, str | bytes) or _is_frame(value) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def _signal_columns(role: Role, value: Any) -> list[tuple[Role, ColumnKey]]:
    keys = as_list(value)
    is_unordered = isinstance(value, set | frozenset)
    if is_unordered or (role == "states" and not keys):
        raise InputError(f"{role} is {brief(value)}: give a list of one or more columns")
    return [(role, _checked_key(role, key)) for key in keys]


def _exogenous_columns(exogenous: Any) -> dict[str, ColumnKey]:
    """Each signal's name and its column. In a list, the two are the same."""
    names = as_list(() if exogenous is None else exogenous)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"exogenous is {brief(exogenous)}: give the columns' names, or {{name: column}}"
        )
    columns = exogenous if isinstance(exogenous, Mapping) else {name: name for name in names}
    return {name: _checked_key("exogenous", key) for name, key in columns.items()}


def _listed_among(argument: str, value: Any, choices: Sequence[ColumnKey]) -> list[bool]:
    listed = [_checked_key(argument, key) for key in as_list(() if value is None else value)]
    for key in listed:
        if key not in choices:
            raise unknown(f"input or exogenous signal in {argument}", key, map(str, choices))
    return [choice in listed for choice in choices]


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
