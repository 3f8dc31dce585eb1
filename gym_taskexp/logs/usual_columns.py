"""`read_with_usual_columns`, which finds the columns of times and episodes by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gym_taskexp.checks import InputError, brief
from gym_taskexp.logs.arguments import checked_request, checked_sources
from gym_taskexp.logs.formats.column_names import normalise
from gym_taskexp.logs.reader import read_trajectories, warn_of_repairs
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.request import ReadRequest, Role, option
from gym_taskexp.logs.sources import Source, header_names
from gym_taskexp.trajectory import Trajectory

# Ignoring columns with these names would pool what must stay apart. A unit may follow a time.
USUAL_NAMES: dict[Role, str] = {
    "time": r"(t|times?|timestamp|timems)([(\[].*)?",
    "episode": "episode|run",
}
# These may also hold something else, such as the day of the test, so they are only tried.
POSSIBLE_TIME_NAMES = (r"(date(\W|and)?time|(uhr)?zeit(stempel)?)([(\[].*)?", "date|datum")


def read_with_usual_columns(
    paths: Any, states: Any, inputs: Any = (), *, notes: list[str] | None = None, **options: Any
) -> list[Trajectory]:
    """Read as `read_logs` does, with `time` and `episode` taken from the header if not given.

    Args:
        paths: As for `read_logs`.
        states: As for `read_logs`.
        inputs: As for `read_logs`.
        notes: A list that gets a line for each kind of loss or repair, in place of the warning.
        **options: The keyword arguments of `read_logs`.

    Returns:
        One trajectory for each unbroken piece of each run.

    Example:
        >>> import polars as pl
        >>> from gym_taskexp.logs import read_with_usual_columns
        >>> log = pl.DataFrame({"Time (s)": [0, 5, 10], "x": [1.0, 1.5, 1.8], "u": [2, 1, 0]})
        >>> read_with_usual_columns(log, "x", "u")[0].sample_time
        5.0
    """
    for role in USUAL_NAMES:
        if options.get(role) == "":
            options[role] = None
    sources = checked_sources(paths)
    request = checked_request(states, inputs, **options)

    requested = {normalise(str(key)) for _, key in request.columns}
    unused = [name for name in header_names(sources, request) if normalise(name) not in requested]
    for role, pattern in USUAL_NAMES.items():
        name = _first_match(pattern, unused)
        if name is not None and not request.has(role):
            request = _with_column(request, role, name)

    trajectories, request = _read_trying_times(sources, request, unused)
    if notes is None:
        warn_of_repairs(request)
    else:
        notes += [line for line in request.report.lines() if line not in notes]
    return trajectories


def _read_trying_times(
    sources: Sequence[Source], request: ReadRequest, unused: Sequence[str]
) -> tuple[list[Trajectory], ReadRequest]:
    """Read with the first possible time column that works, or else without one.

    Returns the trajectories and the request that gave them.
    """
    for pattern in POSSIBLE_TIME_NAMES:
        name = _first_match(pattern, unused)
        if name is None or request.has("time"):
            continue
        timed = _with_column(request, "time", name)
        try:
            return read_trajectories(sources, timed), timed
        except InputError:
            if request.sample_time is not None:  # resampling cannot do without times
                raise
        repair = f"ignored a column that is no sound clock: name it in {option('time')} to see why"
        request.report.add_repair(repair, brief(name))
    return read_trajectories(sources, request), request


def _first_match(pattern: str, names: Sequence[str]) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, normalise(name))), None)


def _with_column(request: ReadRequest, role: Role, name: str) -> ReadRequest:
    """The report is new, so that an attempt that fails leaves nothing in the old one."""
    return replace(request, columns=[*request.columns, (role, name)], report=ReadReport())
