"""Makes a run's times rise from row to row, or says where they do not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import InputError
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.runs import Run
from gym_taskexp.logs.sensors import on_one_beat
from gym_taskexp.logs.stamps import evened
from gym_taskexp.logs.tables import Column, option

REPEATED = "merged {} repeated row(s) into the first of the same time"


def with_sound_clock(run: Run, account: Account) -> Run:
    time = next((column for column in run.columns if column.role == "time"), None)
    if time is None:
        return run
    run = _without_twins(_without_replays(run, time, account), time, account)
    # Sensors that take turns would pass for a rounded clock, so they come first where they can.
    run = on_one_beat(run, account)
    assert run.times is not None
    if found := evened(run.times):
        repair = f"took the rows as {found[1]:.6g} apart, which the clock is too coarse to show"
        account.note(repair, f"{time.path}, {time.title}")
        return on_one_beat(replace(run, times=found[0]), account)
    timed = np.flatnonzero(~np.isnan(run.times))
    steps = np.diff(run.times[timed])
    if not (steps <= 0).any():
        return run
    step = int(np.argmax(steps < 0 if (steps < 0).any() else steps == 0))
    before, after = run.rows[timed[step : step + 2]]
    earlier, later = time.values[before], time.values[after]
    if later == earlier:
        raise InputError(
            f"{time.place(after)}: time stays at {later:.15g}, but the values change: correct or "
            "delete the row; if the rows are evenly spaced, delete or rename the column"
        )
    raise InputError(
        f"{time.place(after)}: time goes back from {earlier:.15g} to {later:.15g}: if a new run "
        f"starts here, name the column of run numbers with {option('episode')}; else sort the rows"
    )


def _without_replays(run: Run, time: Column, account: Account) -> Run:
    """A logger that writes its buffer twice goes back in time, to rows that are there already."""
    assert run.times is not None
    is_late = run.times < np.fmax.accumulate(run.times)
    if not is_late.any():
        return run
    rows = np.column_stack([run.times, run.states, run.inputs])
    is_copy = np.ones(len(rows), bool)
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
    is_copy[np.unique(as_bytes, return_index=True)[1]] = False
    if not is_copy[is_late].all():
        return run
    place = f"{time.path}, {time.line(run.rows[is_late.argmax()])}"
    account.note(REPEATED, place, int(is_late.sum()))
    return run.only(~is_late)


def _without_twins(run: Run, time: Column, account: Account) -> Run:
    """Rows of one time become one, if they repeat each other or hold different sensors."""
    assert run.times is not None
    is_same_time = np.append(False, np.diff(run.times) == 0)
    if not is_same_time.any():
        return run
    values, starts = np.hstack([run.states, run.inputs]), np.flatnonzero(~is_same_time)
    merged = np.fmax.reduceat(values, starts)
    if np.array_equal(merged, np.fmin.reduceat(values, starts), equal_nan=True):
        is_twin = is_same_time
        values[starts] = merged
    else:
        # The clock is coarse, so a repeat may be a rig at rest, unless its tick has a row too many.
        counts = np.diff(starts, append=len(values))
        is_twin = is_same_time & np.append(False, (values[1:] == values[:-1]).all(axis=1))
        is_rare = is_twin.mean() < 0.05 or np.median(counts) == 1
        is_twin &= np.repeat(counts > np.median(counts), counts) & is_rare
    if is_twin.any():
        place = f"{time.path}, {time.line(run.rows[is_twin.argmax()])}"
        account.note(REPEATED, place, int(is_twin.sum()))
    states, inputs = np.hsplit(values, [run.states.shape[1]])
    return replace(run, states=states, inputs=inputs).only(~is_twin)
