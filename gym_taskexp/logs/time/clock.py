"""Puts a run's rows at the times that its stamps stand for, or says where time goes wrong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.jumps import has_jumps
from gym_taskexp.logs.time.repeated_rows import with_equal_times_merged, without_replayed_rows
from gym_taskexp.logs.time.rounded_stamps import even_step, recover_even_times
from gym_taskexp.logs.time.sample_time import has_several_rates
from gym_taskexp.logs.time.slow_sensors import with_inputs_acting_onwards
from gym_taskexp.logs.time.staggered_sensors import are_staggered, with_sensors_aligned

MAX_ROWS_A_STAMP = 3  # the two sides of a jump, and one of them written twice


def on_its_clock(run: LoggedRun, request: ReadRequest) -> LoggedRun:
    """`run` with times that never fall, and inputs that act from their rows on.

    Gaps and jitter stay.
    """
    if run.times is None:
        return with_inputs_acting_onwards(run, request)
    report = request.report
    run = without_replayed_rows(run, report)
    is_exact = _has_exact_stamps(run, request)
    if not is_exact or np.isnan(run.signal_matrix()[:-1]).any():
        run = with_equal_times_merged(run, report)
    run = with_inputs_acting_onwards(run, request)
    if not is_exact:
        run = _with_even_clock_recovered(run, request)
    _check_time_rises(run, MAX_ROWS_A_STAMP if is_exact or request.keep_times else 1)
    return run


def _has_exact_stamps(run: LoggedRun, request: ReadRequest) -> bool:
    """Whether the stamps are uneven on purpose, and so must not pass for a poor clock."""
    assert run.times is not None
    if _rows_too_many(run.times, MAX_ROWS_A_STAMP).any():
        return False
    if has_jumps(run):
        return True
    if request.keep_times is False and request.sample_time is None:
        return False
    if are_staggered(run):
        return bool(request.keep_times and request.keep_missing)
    return has_several_rates(run.times) or bool(request.keep_times and _is_irregular(run.times))


def _is_irregular(times: Array) -> bool:
    """Whether no even clock explains the stamps, with or without the rows that repeat one."""
    distinct = np.unique(times[~np.isnan(times)])
    if len(distinct) < 2 or even_step(distinct) is not None:
        return False
    return all(recover_even_times(each, any_tick=False) is None for each in (times, distinct))


def _with_even_clock_recovered(run: LoggedRun, request: ReadRequest) -> LoggedRun:
    report = request.report
    # Sensors that take turns would pass for a rounded clock, so they come first where they can.
    run = with_sensors_aligned(run, report)
    assert run.times is not None
    recovered = recover_even_times(run.times, any_tick=not request.keep_times)
    if recovered is None:
        return run
    times, step = recovered
    repair = f"took the rows as {step:.6g} apart, which the clock is too coarse to show"
    report.add_repair(repair, f"{run.time_column.path}, {run.time_column.title}")
    return with_sensors_aligned(replace(run, times=times), report)


def _rows_too_many(times: Array, rows_a_stamp: int) -> Array:
    return np.asarray(times[rows_a_stamp:] == times[:-rows_a_stamp])


def _check_time_rises(run: LoggedRun, rows_a_stamp: int) -> None:
    assert run.times is not None
    is_timed = ~np.isnan(run.times)
    times = run.times[is_timed]
    rows = run.rows[is_timed]
    time = run.time_column
    for step in np.flatnonzero(np.diff(times) < 0)[:1]:
        earlier, later = time.values[rows[step : step + 2]]
        raise InputError(
            f"{time.place(rows[step + 1])}: time goes back from {earlier:.15g} to {later:.15g}: "
            f"if a new run starts here, name the column of run numbers with {option('episode')}; "
            "else sort the rows"
        )
    for row in rows[rows_a_stamp:][_rows_too_many(times, rows_a_stamp)][:1]:
        raise InputError(
            f"{time.place(row)}: time stays at {time.values[row]:.15g}, but the values change: "
            "correct or delete the row; if the rows are evenly spaced, delete or rename the column"
        )
