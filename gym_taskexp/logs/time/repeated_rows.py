"""Merges rows that were written twice, and rows that hold different sensors at one time."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Indices, Mask
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.run import LoggedRun

MAX_DUPLICATE_SHARE = 0.05  # under a coarse clock, more equal rows than this are a rig at rest


def without_replayed_rows(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """A logger that writes its buffer twice goes back in time, to rows that are there already."""
    assert run.times is not None
    is_late = run.times < np.fmax.accumulate(run.times)
    if not is_late.any():
        return run
    rows = np.ascontiguousarray(np.column_stack([run.times, run.signal_matrix()]))
    row_bytes = rows.view(f"V{rows[0].nbytes}").ravel()  # as bytes, NaN equals NaN
    _, first_occurrences = np.unique(row_bytes, return_index=True)
    if is_late[first_occurrences].any():  # new data, so time really goes back
        return run
    return _drop(run, is_late, report)


def with_equal_times_merged(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """Rows of one time become one row, if no signal has two different values among them."""
    assert run.times is not None
    is_same_time = np.append(False, np.diff(run.times) == 0)
    if not is_same_time.any():
        return run
    values = run.signal_matrix()
    starts = np.flatnonzero(~is_same_time)
    highest = np.fmax.reduceat(values, starts)
    lowest = np.fmin.reduceat(values, starts)
    if not np.array_equal(highest, lowest, equal_nan=True):
        return _drop(run, _duplicates_within_ticks(values, is_same_time, starts), report)
    values[starts] = highest
    return _drop(run.with_signal_matrix(values), is_same_time, report)


def _duplicates_within_ticks(values: Array, is_same_time: Mask, starts: Indices) -> Mask:
    """The rows written twice under a coarse clock, whose ticks begin at the rows `starts`.

    An equal row may be a rig at rest, so it counts only if its tick has a row too many.
    """
    rows_per_tick = np.diff(starts, append=len(values))
    usual_rows = np.median(rows_per_tick)
    equals_previous = np.append(False, (values[1:] == values[:-1]).all(axis=1))
    is_duplicate = is_same_time & equals_previous
    if is_duplicate.mean() >= MAX_DUPLICATE_SHARE and usual_rows != 1:
        return np.zeros_like(is_duplicate)
    return is_duplicate & np.repeat(rows_per_tick > usual_rows, rows_per_tick)


def _drop(run: LoggedRun, is_repeat: Mask, report: ReadReport) -> LoggedRun:
    if is_repeat.any():
        time = run.time_column
        place = f"{time.path}, {time.line(run.rows[is_repeat.argmax()])}"
        repair = "merged {} repeated row(s) into the first of the same time"
        report.add_repair(repair, place, int(is_repeat.sum()))
    return run.select(~is_repeat)
