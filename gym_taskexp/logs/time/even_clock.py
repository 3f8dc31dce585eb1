"""Puts a run's rows on the even clock that its stamps stand for, or says where time goes wrong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.request import option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.rounded_stamps import recover_even_times
from gym_taskexp.logs.time.staggered_sensors import with_sensors_aligned


def on_even_clock(run: LoggedRun, report: ReadReport) -> LoggedRun:
    """`run` with one row a sample, and times that rise from row to row. Gaps and jitter stay."""
    if run.times is None:
        return run
    # Sensors that take turns would pass for a rounded clock, so they come first where they can.
    run = with_sensors_aligned(run, report)
    assert run.times is not None
    recovered = recover_even_times(run.times)
    if recovered is None:
        _check_time_rises(run)
        return run

    times, step = recovered
    repair = f"took the rows as {step:.6g} apart, which the clock is too coarse to show"
    report.add_repair(repair, f"{run.time_column.path}, {run.time_column.title}")
    return with_sensors_aligned(replace(run, times=times), report)


def _check_time_rises(run: LoggedRun) -> None:
    assert run.times is not None
    timed = np.flatnonzero(~np.isnan(run.times))
    steps = np.diff(run.times[timed])
    is_wrong = steps < 0
    if not is_wrong.any():
        is_wrong = steps == 0
    if not is_wrong.any():
        return

    step = int(is_wrong.argmax())
    before, after = run.rows[timed[step : step + 2]]
    time = run.time_column
    earlier, later = time.values[[before, after]]
    if later == earlier:
        raise InputError(
            f"{time.place(after)}: time stays at {later:.15g}, but the values change: correct or "
            "delete the row; if the rows are evenly spaced, delete or rename the column"
        )
    raise InputError(
        f"{time.place(after)}: time goes back from {earlier:.15g} to {later:.15g}: if a new run "
        f"starts here, name the column of run numbers with {option('episode')}; else sort the rows"
    )
