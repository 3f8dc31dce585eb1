"""`read_logs`, and the checks on its arguments."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gym_taskexp.checks import InputError, brief, real_number, whole_number
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.order import with_sound_clock
from gym_taskexp.logs.pieces import cut
from gym_taskexp.logs.runs import Run, runs_in
from gym_taskexp.logs.sampling import check_not_finer, common_sample_time, measure_clock
from gym_taskexp.logs.sources import Frame, Source, header_names, logs_at
from gym_taskexp.logs.tables import Key, Request, Role, fold, option
from gym_taskexp.trajectory import Trajectory

# Ignoring columns with these names would pool what must stay apart.
USUAL_NAMES: dict[Role, str] = {
    "time": r"(t|times?|timestamp|timems)([(\[].*)?",
    "episode": "episode|run",
}
# These may also hold something else, such as the day of the test, so they are only tried.
LIKELY_TIMES = (r"(date(\W|and)?time|(uhr)?zeit(stempel)?)([(\[].*)?", "date|datum")


def read_logs(
    paths: Any,
    states: str | int | Iterable[str | int],
    inputs: str | int | Iterable[str | int],
    *,
    time: str | int | Sequence[str | int] | None = None,
    episode: str | int | None = None,
    sample_time: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_missing: bool = False,
) -> list[Trajectory]:
    """Read measured runs from text, Excel, Parquet, MATLAB and NumPy files, folders or frames.

    Row k holds the state x[k] and the input u[k] applied from then on. A run is split at a missing
    value or a gap in time, and its pieces share one `source`. One warning says what was dropped
    or repaired.

    Args:
        paths: A file, a folder, or a pandas or polars frame; or several. A file may hold up to
            500 MB, unpacked. "book.xlsx:name" is one sheet.
        states: Columns, by name or by number from 0. In a folder whose files stand side by side
            as one run, "input.csv:1" is column 1 of that file.
        inputs: Columns, as for `states`. The last row's inputs may be missing.
        time: A column of numbers, dates or clock times, which gives the sample time and the gaps;
            or a pair, the dates and then the clock times.
        episode: A column that tells apart the runs in one file.
        sample_time: Resample every run to this step, in the unit of `time`.
        encoding: The text's encoding, where it is not found by itself.
        decimal: "." or ",", where the numbers leave it open.
        keep_missing: Keep a missing state reading as NaN, and split nothing there. Up to three
            lost rows in a timed log become rows of NaN, with the input held.

    Raises:
        InputError: The logs are wrong or ambiguous. The message gives the place and the fix.
    """
    request = _request(states, inputs, time, episode, sample_time, encoding, decimal, keep_missing)
    return _trajectories(_sources(paths), request, None)


def read_with_usual_columns(
    paths: Any, states: Any, inputs: Any, *, notes: list[str] | None = None, **options: Any
) -> list[Trajectory]:
    """`read_logs`, with `time` and `episode` taken from the header where they are not given.

    If there is a list of `notes`, it gets a line for each kind of loss or repair, in place of
    the warning.
    """
    options |= {role: None for role in USUAL_NAMES if options.get(role) == ""}
    sources, request = _sources(paths), _request(states, inputs, **options)
    taken = {fold(str(key)) for _, key in request.columns}
    spare = [name for name in header_names(sources, request) if fold(name) not in taken]

    def adding(role: Role, pattern: str) -> Request:
        names = [name for name in spare if re.fullmatch(pattern, fold(name))]
        if not names or role in dict(request.columns):
            return request
        return replace(request, columns=[*request.columns, (role, names[0])], account=Account())

    for role, pattern in USUAL_NAMES.items():
        request = adding(role, pattern)
    for timed in (adding("time", pattern) for pattern in LIKELY_TIMES):
        if timed is not request:
            try:
                return _trajectories(sources, timed, notes)
            except InputError:
                if request.sample_time is not None:
                    raise
            repair = (
                f"ignored a column that is no sound clock: name it in {option('time')} to see why"
            )
            request.account.note(repair, brief(timed.columns[-1][1]))
    return _trajectories(sources, request, notes)


def _trajectories(
    sources: Sequence[Source], request: Request, notes: list[str] | None
) -> list[Trajectory]:
    sample_time = request.sample_time
    if sample_time is not None and "time" not in dict(request.columns):
        raise InputError(f"resampling needs the column of times: set {option('time')}")
    runs = _read_runs(sources, request)
    clocks = [measure_clock(run) for run in runs]
    if measured := [clock for clock in clocks if clock]:
        if sample_time is None:
            sample_time = common_sample_time(measured)
        else:
            check_not_finer(measured, sample_time)

    trajectories = [
        piece
        for run, clock in zip(runs, clocks, strict=True)
        for piece in cut(run, clock, sample_time, request)
    ]
    if not trajectories:
        raise InputError(
            f"the logs hold no transition ({request.account.first_cause}): "
            "give two complete rows of one run, one sample time apart"
        )
    said = request.account.lines()
    if notes is not None:
        notes += [line for line in said if line not in notes]
    elif said:
        warnings.warn("; ".join(said), stacklevel=3)
    return trajectories


def _read_runs(sources: Iterable[Source], request: Request) -> list[Run]:
    runs: list[Run] = []
    seen = set()
    for source in sources:
        for log in logs_at(source, request):
            # The same data twice would pass for more evidence than there is.
            identity = id(source.content) if isinstance(source, Frame) else log.path.resolve()
            if identity in seen:
                raise InputError(f"{log.path} is given twice: give each log once")
            seen.add(identity)
            account = request.account
            runs += [with_sound_clock(run, account) for run in runs_in(log, account)]
    return runs


def _request(
    states: Any,
    inputs: Any,
    time: Any = None,
    episode: Any = None,
    sample_time: Any = None,
    encoding: Any = None,
    decimal: Any = None,
    keep_missing: Any = False,
) -> Request:
    columns = [*_keys("states", states), *_keys("inputs", inputs)]
    if isinstance(time, list | tuple) and len(time) == 2:
        columns += [("date", _key("time", time[0])[1]), _key("time", time[1])]
    elif time is not None:
        columns.append(_key("time", time))
    if episode is not None:
        columns.append(_key("episode", episode))
    if sample_time is not None:
        sample_time = real_number("sample_time", sample_time)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {brief(decimal)}: give '.' or ','")
    return Request(columns, _checked_encoding(encoding), decimal, sample_time, bool(keep_missing))


def _is_frame(value: Any) -> bool:
    """Told without loading either library."""
    classes = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__)
    return not {("pandas", "DataFrame"), ("polars", "DataFrame")}.isdisjoint(classes)


def _as_list(value: Any) -> list[Any]:
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return list(value) if is_several and not _is_frame(value) else [value]


def _sources(paths: Any) -> list[Source]:
    listed = _as_list(paths)
    if not listed or not all(
        _is_frame(p) or (isinstance(p, str | os.PathLike) and p) for p in listed
    ):
        raise InputError(
            f"paths is {brief(listed)}: give one or more files, folders or data frames"
        )
    return [
        Frame(Path(f"frame {number}"), source) if _is_frame(source) else Path(source)
        for number, source in enumerate(listed)
    ]


def _keys(role: Role, value: Any) -> list[tuple[Role, Key]]:
    listed = _as_list(value)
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
