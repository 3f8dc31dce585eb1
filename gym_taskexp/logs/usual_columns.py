"""`read_with_usual_columns`, which finds the columns of times and episodes by their names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from gym_taskexp.checks import InputError, brief
from gym_taskexp.logs.arguments import checked_request, checked_sources
from gym_taskexp.logs.formats.column_names import normalise
from gym_taskexp.logs.reader import read_trajectories, warn_of_repairs
from gym_taskexp.logs.records.request import ReadRequest, Role, option
from gym_taskexp.logs.sources import Source, header_names
from gym_taskexp.logs.unnamed_dates import with_unnamed_dates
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
    sources, names, request = _usual_request(paths, states=states, inputs=inputs, **options)
    trajectories, request = _read_trying(sources, request, _possibly_timed(names, request))
    if notes is None:
        warn_of_repairs(request)
    else:
        _add_notes(request, notes)
    return trajectories


def read_for_model(
    paths: Any, model_step: float | None, notes: list[str], options: Mapping[str, Any]
) -> list[Trajectory]:
    """As `read_with_usual_columns`. The model's sample time lets unnamed dates be the clock too."""
    sources, names, request = _usual_request(paths, **options)
    attempts = _possibly_timed(names, request)
    is_untimed = not (attempts or request.has("time"))
    if is_untimed and (dated := with_unnamed_dates(sources, names, request, model_step)):
        attempts = [dated]
    trajectories, request = _read_trying(sources, request, attempts)
    if is_untimed and request.keep_times and not request.has("time"):
        for name in [name for name in names if "time" in normalise(name)][:1]:
            repair = f"took the rows as one sample time apart: if not, set {option('time')}"
            request.report.add_repair(repair, f"column {brief(name)} may hold their times")
    _add_notes(request, notes)
    return trajectories


def _usual_request(paths: Any, **options: Any) -> tuple[list[Source], list[str], ReadRequest]:
    """The sources, the names of the columns that nobody asked for, and the completed request."""
    for role in USUAL_NAMES:
        if options.get(role) == "":
            options[role] = None
    sources = checked_sources(paths)
    request = checked_request(**options)

    requested = {normalise(str(key)) for _, key in request.columns}
    unused = [name for name in header_names(sources, request) if normalise(name) not in requested]
    for role, pattern in USUAL_NAMES.items():
        name = _first_match(pattern, unused)
        if name is not None and not request.has(role):
            request = request.with_column(role, name)
    return sources, unused, request


def _possibly_timed(names: Sequence[str], request: ReadRequest) -> list[ReadRequest]:
    """A request for each column that may hold the times, if `request` has none."""
    if request.has("time"):
        return []
    matches = [_first_match(pattern, names) for pattern in POSSIBLE_TIME_NAMES]
    return [request.with_column("time", name) for name in matches if name is not None]


def _read_trying(
    sources: Sequence[Source], request: ReadRequest, attempts: Sequence[ReadRequest]
) -> tuple[list[Trajectory], ReadRequest]:
    """Read with the first attempt at a time column that works, or else without one.

    Returns the trajectories and the request that gave them.
    """
    for timed in attempts:
        try:
            return read_trajectories(sources, timed), timed
        except InputError as error:
            if request.sample_time is not None:  # resampling cannot do without times
                raise
            repair = f"ignored a column that is no sound clock, unless {option('time')} names it"
            request.report.add_repair(repair, error)
    return read_trajectories(sources, request), request


def _add_notes(request: ReadRequest, notes: list[str]) -> None:
    notes += [line for line in request.report.lines() if line not in notes]


def _first_match(pattern: str, names: Sequence[str]) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, normalise(name))), None)
