"""From a log's columns to its runs, one an episode."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.sources import Log
from gym_taskexp.logs.tables import Column, Role, Rows, option

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Run:
    """One row a sample, with NaN where a value is missing. `rows` index the log's `columns`."""

    source: str
    states: Array
    inputs: Array
    times: Array | None
    rows: Rows
    columns: Sequence[Column]

    @property
    def lines(self) -> Rows:
        lines = self.columns[0].lines
        return self.rows if lines is None else lines[self.rows]

    def complete_steps(self, keep_missing: bool) -> Mask:
        """Which steps have their input and, unless they may be missing, both of their states."""
        has_state = (np.isnan(self.states).sum(axis=1) == 0) | keep_missing
        return has_state[:-1] & has_state[1:] & ~np.isnan(self.inputs[:-1]).any(axis=1)

    def why_unusable(self, step: int, keep_missing: bool) -> str:
        """Where `step` breaks, and what breaks it."""
        before, after = self.rows[step : step + 2]
        for row in (before, after):
            for column in self.columns:
                is_needed = {"inputs": row == before, "states": not keep_missing}.get(
                    column.role, True
                )
                if is_needed and np.isnan(column.values[row]):
                    return f"{column.place(row)}: a missing value"
        time = next(column for column in self.columns if column.role == "time")
        return f"{time.place(after)}: a step of {time.values[after] - time.values[before]:g}"


def runs_in(log: Log) -> Iterator[Run]:
    def having(role: Role) -> list[Column]:
        return [column for column in log.columns if column.role == role]

    for role in ("time", "episode"):
        if len(having(role)) > 1:
            raise InputError(f"{log.path}: {option(role)} names several columns: give one")
    time, episode = next(iter(having("time")), None), next(iter(having("episode")), None)
    _check_side_by_side(log.columns)
    length = _common_length(log.columns)
    states, inputs = _stack(having("states"), length), _stack(having("inputs"), length)

    episodes = _episodes(episode, is_timed=time is not None) if episode else {"": np.arange(length)}
    for label, rows in episodes.items():
        source = f"{log.path}, episode {label}" if episode else str(log.path)
        times = _increasing_times(time, rows) if time else None
        yield Run(source, states[rows], inputs[rows], times, rows, log.columns)


def _check_side_by_side(columns: Sequence[Column]) -> None:
    """An empty row in only one of a run's files may be a missing value, so it is not skipped."""
    files = list({c.path: (c, np.diff(c.lines)) for c in columns if c.lines is not None}.values())
    for (one, its_strides), (other, other_strides) in pairwise(files):
        shared = min(len(its_strides), len(other_strides))
        excess = its_strides[:shared] - other_strides[:shared]
        if excess.any():
            row = int(np.flatnonzero(excess)[0])
            column = one if excess[row] > 0 else other
            raise InputError(
                f"{column.place(row)}: an empty row follows, which the run's other files lack: "
                "delete it, or write NaN there if a value is missing"
            )


def _common_length(columns: Sequence[Column]) -> int:
    first = columns[0]
    length = len(first.values)
    for column in columns:
        if len(column.values) not in (length, length - (column.role == "inputs")):
            raise InputError(
                f"{column.path}, {column.title} has {len(column.values)} rows, but {first.path}, "
                f"{first.title} has {length}: give them the same rows (inputs may lack the last)"
            )
        if length > 1 and np.isnan(column.values).all():
            raise InputError(f"{column.path}, {column.title} has no values: choose another column")
    return length


def _stack(columns: Sequence[Column], length: int) -> Array:
    stacked = np.full((length, len(columns)), np.nan)
    for index, column in enumerate(columns):
        stacked[: len(column.values), index] = column.values
    return stacked


def _episodes(episode: Column, *, is_timed: bool) -> dict[str, Rows]:
    codes = episode.values
    # Codes count up as labels first appear, so a fall is an episode that resumes. Only its times
    # can tell whether it carries on from where it stopped.
    resumed = np.flatnonzero(np.diff(codes) < 0) + 1
    if len(resumed) and not is_timed:
        label = episode.labels[int(codes[resumed[0]])]
        raise InputError(
            f"{episode.place(resumed[0])}: episode {brief(label)} comes back after another: "
            f"give each run its own label and keep its rows together, or set {option('time')}"
        )
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return dict(zip(episode.labels, groups, strict=True))


def _increasing_times(time: Column, rows: Rows) -> Array:
    timed = rows[~np.isnan(time.values[rows])]
    stalls = np.flatnonzero(np.diff(time.values[timed]) <= 0)
    if len(stalls) == 0:
        return time.values[rows]
    before, after = timed[stalls[0] : stalls[0] + 2]
    earlier, later = time.values[before], time.values[after]
    if later == earlier:
        raise InputError(
            f"{time.place(after)}: time stays at {later:.15g}: delete the repeated row, "
            f"or leave out {option('time')} if the clock is coarser than the samples"
        )
    raise InputError(
        f"{time.place(after)}: time goes back from {earlier:.15g} to {later:.15g}: if a new run "
        f"starts here, name the column of run numbers with {option('episode')}; else sort the rows"
    )
