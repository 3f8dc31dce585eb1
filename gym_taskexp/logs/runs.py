"""From a log's columns to its runs, one an episode."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.sources import Log
from gym_taskexp.logs.stamps import unwrapped
from gym_taskexp.logs.tables import Column, Mask, Role, Rows, option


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

    def signals(self) -> list[tuple[Column, Array]]:
        columns = [column for column in self.columns if column.role in ("states", "inputs")]
        return list(zip(columns, [*self.states.T, *self.inputs.T], strict=True))

    def only(self, kept: Any) -> Run:
        times = None if self.times is None else self.times[kept]
        return Run(
            self.source, self.states[kept], self.inputs[kept], times, self.rows[kept], self.columns
        )

    def complete_steps(self, keep_missing: bool) -> Mask:
        """Which steps have their input and, unless they may be missing, both of their states."""
        has_state = np.asarray(~np.isnan(self.states).any(axis=1) | keep_missing)
        return has_state[:-1] & has_state[1:] & ~np.isnan(self.inputs[:-1]).any(axis=1)

    def why_unusable(self, step: int, keep_missing: bool) -> str:
        """Where `step` breaks, and what breaks it."""
        before, after = self.rows[step : step + 2]
        for at in (step, step + 1):
            for column, values in self.signals():
                is_needed = at == step if column.role == "inputs" else not keep_missing
                if is_needed and np.isnan(values[at]):
                    return f"{column.place(self.rows[at])}: a missing value"
        time = next(column for column in self.columns if column.role == "time")
        for row in (row for row in (before, after) if np.isnan(time.values[row])):
            return f"{time.place(row)}: a missing value"
        if self.times is not None and np.isnan(self.times[step : step + 2]).any():
            return f"{time.place(after)}: a tick of the clock with too few or too many rows"
        return f"{time.place(after)}: a step of {time.values[after] - time.values[before]:g}"


def runs_in(log: Log, account: Account) -> Iterator[Run]:
    def having(role: Role) -> list[Column]:
        return [column for column in log.columns if column.role == role]

    for role in ("time", "episode"):
        if len(having(role)) > 1:
            raise InputError(f"{log.path}: {option(role)} names several columns: give one")
    time, episode = next(iter(having("time")), None), next(iter(having("episode")), None)
    _check_side_by_side(log.columns)
    length = _common_length(log.columns)
    states, inputs = _stack(having("states"), length), _stack(having("inputs"), length)

    whole = Run(str(log.path), states, inputs, None, np.arange(length), log.columns)
    if _ends_in_sums(whole) and not (
        time and np.isfinite(time.values[-1]) and _is_next(time.values)
    ):
        place = f"{log.columns[0].path}, {log.columns[0].line(length - 1)}"
        account.note("skipped {} row(s) of text or totals", place)
        whole = whole.only(slice(-1))

    runs = [whole]
    if episode:
        episodes = _episodes(episode, is_timed=time is not None)
        runs = [
            replace(whole.only(rows[rows < len(whole.rows)]), source=f"{log.path}, episode {label}")
            for label, rows in episodes.items()
        ]
    for run in runs:
        timed = replace(run, times=unwrapped(time, run.rows, account)) if time else run
        yield from _sessions(timed)


def _ends_in_sums(run: Run) -> bool:
    """A row of totals need not have a label."""
    if len(run.rows) < 10:
        return False
    signals = [values for _, values in run.signals()]
    return all(s[-1] != 0 and abs(np.nansum(s[:-1]) - s[-1]) <= 1e-4 * abs(s[-1]) for s in signals)


def _is_next(times: Array) -> bool:
    return bool(0 < times[-1] - times[-2] <= 2 * (times[-2] - times[-3]))


def _sessions(run: Run) -> list[Run]:
    """Below a repeated header a new run starts, unless its times show that it carries on."""
    first = run.columns[0]
    starts = (
        np.unique(np.searchsorted(run.lines, first.breaks)) if first.breaks else np.empty(0, int)
    )
    starts = starts[(starts > 0) & (starts < len(run.rows))]
    if run.times is not None:
        starts = starts[~(run.times[starts] >= run.times[starts - 1])]
    if len(starts) == 0:
        return [run]
    return [
        replace(
            run.only(slice(*ends)), source=f"{run.source}, from {first.line(run.rows[ends[0]])}"
        )
        for ends in pairwise([0, *starts, len(run.rows)])
    ]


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
    # A column at a time is both how it is filled and how it is searched.
    stacked = np.full((length, len(columns)), np.nan, order="F")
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
