"""From a log's columns to its runs, with the time stamps as they were recorded.

Stamps run on past midnight. No row is moved in time: that is left to `time/clock.py`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.logs.records.column import Column, Log
from gym_taskexp.logs.records.request import DRIVING_ROLES, ReadRequest, Role, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.wall_clock import unwrapped_times

MIN_ROWS_FOR_SUMS = 10  # in a shorter log, a last row could equal the sums by chance
SUM_TOLERANCE = 1e-4  # relative, since sums are rounded when they are written


def recorded_runs(log: Log, request: ReadRequest) -> Iterator[LoggedRun]:
    """One run for each episode, and for each time that the logger started again."""
    report = request.report
    time = _single_column(log, "time")
    episode = _single_column(log, "episode")
    _check_one_column_each(log, request)
    whole = _as_one_run(log)
    if _ends_in_sums(whole, time):
        place = f"{log.columns[0].path}, {whole.line(-1)}"
        report.add_repair("skipped {} row(s) of text or totals", place)
        whole = whole.select(slice(-1))

    episodes = [whole]
    if episode is not None:
        episodes = _split_by_episode(whole, episode, is_timed=time is not None)
    for run in episodes:
        if time is not None:
            run = replace(run, times=unwrapped_times(time, run.rows, report) / request.time_unit)
        yield from _split_at_headers(run)


def _single_column(log: Log, role: Role) -> Column | None:
    columns = [column for column in log.columns if column.role == role]
    if len(columns) > 1:
        raise InputError(f"{log.path}: {option(role)} names several columns: give one")
    return columns[0] if columns else None


def _check_one_column_each(log: Log, request: ReadRequest) -> None:
    """The name of an array stands for all its columns, which then have no names of their own."""
    roles = [column.role for column in log.columns]
    signals = roles.count("exogenous")
    has_more_columns = roles.count("inputs") + signals > len(request.is_interpolated)
    is_named = any(request.is_interpolated) or any(request.acts_until)
    if signals > len(request.exogenous_names) or (has_more_columns and is_named):
        raise InputError(
            f"{log.path}: an input or exogenous signal names several columns: "
            "give each by itself, as in 'u:0'"
        )


def _as_one_run(log: Log) -> LoggedRun:
    _check_files_line_up(log.columns)
    length = _common_length(log.columns)
    return LoggedRun(
        source=str(log.path),
        states=_stack(log, ["states"], length),
        driving=_stack(log, DRIVING_ROLES, length),
        times=None,
        rows=np.arange(length),
        columns=log.columns,
    )


def _check_files_line_up(columns: Sequence[Column]) -> None:
    """An empty row in only one of a run's files may be a missing value, so it is not skipped."""
    column_of = {column.path: column for column in columns}
    files = [
        (column, np.diff(column.lines)) for column in column_of.values() if column.lines is not None
    ]
    for (left, left_steps), (right, right_steps) in pairwise(files):
        shared = min(len(left_steps), len(right_steps))
        extra_lines = left_steps[:shared] - right_steps[:shared]
        if extra_lines.any():
            row = int(np.flatnonzero(extra_lines)[0])
            column = left if extra_lines[row] > 0 else right
            raise InputError(
                f"{column.place(row)}: an empty row follows, which the run's other files lack: "
                "delete it, or write NaN there if a value is missing"
            )


def _common_length(columns: Sequence[Column]) -> int:
    first = columns[0]
    length = len(first.values)
    for column in columns:
        lacks_last_input = column.role in DRIVING_ROLES and len(column.values) == length - 1
        if len(column.values) != length and not lacks_last_input:
            raise InputError(
                f"{column.path}, {column.title} has {len(column.values)} rows, but {first.path}, "
                f"{first.title} has {length}: give them the same rows (inputs may lack the last)"
            )
        if length > 1 and np.isnan(column.values).all():
            raise InputError(f"{column.path}, {column.title} has no values: choose another column")
    return length


def _stack(log: Log, roles: Sequence[Role], length: int) -> Array:
    """The columns of some roles as a matrix, with NaN below a short one."""
    columns = [column for column in log.columns if column.role in roles]
    # Column-major, since it is both filled and searched a column at a time.
    matrix = np.full((length, len(columns)), np.nan, order="F")
    for index, column in enumerate(columns):
        matrix[: len(column.values), index] = column.values
    return matrix


def _ends_in_sums(run: LoggedRun, time: Column | None) -> bool:
    """Whether the last row is a row of totals that has no label."""
    if len(run) < MIN_ROWS_FOR_SUMS:
        return False
    if time is not None:
        step_before, last_step = np.diff(time.values[-3:])
        if 0 < last_step <= 2 * step_before:  # its time carries on, so it is a sample
            return False
    return all(_last_is_sum(values) for _, values in run.signals())


def _last_is_sum(values: Array) -> bool:
    last = values[-1]
    return bool(last != 0 and abs(np.nansum(values[:-1]) - last) <= SUM_TOLERANCE * abs(last))


def _split_by_episode(whole: LoggedRun, episode: Column, *, is_timed: bool) -> list[LoggedRun]:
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
    starts = np.flatnonzero(np.diff(codes[order])) + 1
    runs = []
    for label, rows in zip(episode.labels, np.split(order, starts), strict=True):
        run = whole.select(rows[rows < len(whole)])  # a row of sums may have been dropped
        runs.append(replace(run, source=f"{whole.source}, episode {label}"))
    return runs


def _split_at_headers(run: LoggedRun) -> list[LoggedRun]:
    """Below a repeated header a new run starts, unless its times show that it carries on."""
    header_lines = run.columns[0].header_lines
    if not header_lines:
        return [run]
    starts = np.unique(np.searchsorted(run.lines, header_lines))
    starts = starts[(starts > 0) & (starts < len(run))]
    if run.times is not None:
        carries_on = run.times[starts] >= run.times[starts - 1]
        starts = starts[~carries_on]
    if len(starts) == 0:
        return [run]
    return [
        replace(run.select(slice(start, stop)), source=f"{run.source}, from {run.line(start)}")
        for start, stop in pairwise([0, *starts, len(run)])
    ]
