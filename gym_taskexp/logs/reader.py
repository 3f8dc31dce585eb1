"""`read_logs`, and the checks on its arguments."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gym_taskexp.checks import InputError, brief, real_number, whole_number
from gym_taskexp.logs.pieces import Losses, cut
from gym_taskexp.logs.runs import Run, runs_in
from gym_taskexp.logs.sampling import check_not_finer, common_sample_time, measure_clock
from gym_taskexp.logs.sources import logs_at
from gym_taskexp.logs.tables import Key, Request, Role, option
from gym_taskexp.trajectory import Trajectory


def read_logs(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    states: str | int | Iterable[str | int],
    inputs: str | int | Iterable[str | int],
    *,
    time: str | int | None = None,
    episode: str | int | None = None,
    sample_time: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_missing: bool = False,
) -> list[Trajectory]:
    """Read measured runs from CSV, TSV, text, .npy and .npz files, or from folders of them.

    Row k holds the state x[k] and the input u[k] applied from then on. A run is split at a missing
    value or a gap in time, with one warning; its pieces share one `source`.

    Args:
        paths: One file or folder, or several. A file may hold up to 500 MB.
        states: Columns, by name or by number from 0. In a folder whose files stand side by side
            as one run, "input.csv:1" is column 1 of that file.
        inputs: Columns, as for `states`. The last row's inputs may be missing.
        time: A column of numbers or ISO date-times, which gives the sample time and the gaps.
        episode: A column that tells apart the runs in one file.
        sample_time: Resample every run to this step, in the unit of `time`.
        encoding: The text's encoding, where it is not found by itself.
        decimal: "." or ",", where the numbers leave it open.
        keep_missing: Keep a missing state reading as NaN, and split nothing there. Up to three
            lost rows in a timed log become rows of NaN, with the input held.

    Raises:
        InputError: The logs are wrong or ambiguous. The message gives the place and the fix.
    """
    request = checked_request(states, inputs, encoding, decimal, time=time, episode=episode)
    if sample_time is not None:
        sample_time = real_number("sample_time", sample_time)
        if time is None:
            raise InputError(f"resampling needs the column of times: set {option('time')}")

    runs = _read_runs(checked_paths(paths), request)
    clocks = [measure_clock(run) for run in runs]
    may_resample = sample_time is not None
    if measured := [clock for clock in clocks if clock]:
        if sample_time is None:
            sample_time = common_sample_time(measured)
        else:
            check_not_finer(measured, sample_time)

    losses = Losses()
    trajectories = [
        piece
        for run, clock in zip(runs, clocks, strict=True)
        for piece in cut(
            run, clock, sample_time, losses, may_resample=may_resample, keep_missing=keep_missing
        )
    ]
    if not trajectories:
        raise InputError(
            f"the logs hold no transition ({losses.first_cause}): "
            "give two complete rows of one run, one sample time apart"
        )
    if losses:
        warnings.warn(str(losses), stacklevel=2)
    return trajectories


def checked_request(
    states: Any, inputs: Any, encoding: Any, decimal: Any, time: Any = None, episode: Any = None
) -> Request:
    columns = [*_keys("states", states), *_keys("inputs", inputs)]
    if time is not None:
        columns.append(_key("time", time))
    if episode is not None:
        columns.append(_key("episode", episode))
    return Request(columns, _checked_encoding(encoding), _checked_decimal(decimal))


def _read_runs(paths: Iterable[Path], request: Request) -> list[Run]:
    runs: list[Run] = []
    seen = set()
    for path in paths:
        for log in logs_at(path, request):
            # The same data twice would pass for more evidence than there is.
            if log.path.resolve() in seen:
                raise InputError(f"{log.path} is given twice: give each log once")
            seen.add(log.path.resolve())
            runs += runs_in(log)
    return runs


def as_list(value: Any) -> list[Any]:
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return list(value) if is_several else [value]


def checked_paths(paths: Any) -> list[Path]:
    listed = as_list(paths)
    if not listed or not all(isinstance(path, str | os.PathLike) and path for path in listed):
        raise InputError(f"paths is {brief(listed)}: give one or more files or folders")
    return [Path(path) for path in listed]


def _keys(role: Role, value: Any) -> list[tuple[Role, Key]]:
    listed = as_list(value)
    if not listed or isinstance(value, set | frozenset):
        raise InputError(f"{role} is {brief(value)}: give a list of one or more columns")
    return [_key(role, key) for key in listed]


def _key(role: Role, key: Any) -> tuple[Role, Key]:
    if isinstance(key, str) and key.strip():
        return role, str(key)
    try:
        return role, whole_number(role, key)
    except InputError:
        raise InputError(
            f"{role} holds {brief(key)}: give a column's name, or its number from 0"
        ) from None


def _checked_encoding(encoding: str | None) -> str | None:
    try:
        if encoding is not None:
            "0".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding is {brief(encoding)}: give a name such as 'utf-8' or 'cp1252'"
        ) from None
    return encoding


def _checked_decimal(decimal: str | None) -> str | None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {brief(decimal)}: give '.' or ','")
    return decimal
