"""Repairs of a run's time stamps: midnight and clock changes, rounded and coarse clocks."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.tables import DAY, HOUR, Column, Mask, Rows

# Rarer double steps are lost rows, however evenly they fall.
MIN_DOUBLE_SHARE = 0.08
# How far a few steps together may be off, in ticks: one by rounding, and a little by jitter.
MAX_TICK_ERROR = 1.25


def unwrapped(time: Column, rows: Rows, account: Account) -> Array:
    """The times of `rows`, running on where a wall clock starts again or is set back."""
    times = time.values[rows]
    if time.day_start is None:
        return times
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[timed])
    if not (steps > 0).any() or (steps > 0).all():
        return times
    slack = 1.5 * np.median(steps[steps > 0])
    hour, past = np.divmod((time.day_start + times[timed[1:]] + 0.01) % DAY, HOUR)

    def falls_by(span: int, hours: list[int]) -> Mask:
        fits = (steps <= 0) & (steps + span > -0.01) & (steps + span <= slack)
        return fits & np.isin(hour, hours) & (past <= slack)

    # A stopwatch that starts again also falls to 0:00:00, so only a date makes that a change.
    is_change = falls_by(HOUR, [1, 2, 3] if time.period else [23, 0, 1, 2, 3])
    shifts = HOUR * is_change + DAY // 2 * falls_by(DAY // 2, [1])
    if time.period:
        wraps = (steps < -time.period / 2) & (times[timed[:-1]] < time.period)
        shifts = np.where(wraps, time.period, shifts)
    for step in np.flatnonzero(is_change):
        account.note("read on across {} clock change(s)", time.place(rows[timed[step + 1]]))
    times[timed[1:]] += np.cumsum(shifts)
    return times


def evened(times: Array) -> tuple[Array, float] | None:
    """Even times and their step, if the clock's tick is too long to show it. NaN is unknown."""
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[timed])
    # Half a step of jitter either way is what the sample time's own measure takes.
    if len(steps) < 5 or (steps < 0).any() or steps.max() < 1.49 * steps.min() or not steps.any():
        return None
    noise = 4 * np.spacing(abs(times[timed]).max())
    usual = np.median(steps[steps > 0])
    differences = np.diff(np.unique(np.append(steps, 0)))
    tick = differences[differences > min(noise + 0.01 * usual, differences.max() / 2)].min()
    if usual > 3.5 * tick:
        return None
    ticks = np.rint(steps / tick)
    if (abs(steps / tick - ticks)[ticks <= 4] > 0.05).any():
        return None
    tick = steps[ticks <= 4].sum() / ticks[ticks <= 4].sum()
    ticks[np.diff(timed) > 1] = np.inf
    is_coarse = bool((ticks == 0).any())
    found = _coarse(ticks) if is_coarse else _rounded(ticks)
    if found is None:
        return None
    share, is_regular, is_known = found
    stretches = 1 + np.count_nonzero(~is_regular)
    error = min(stretches * min(share, 1) / is_regular.sum(), 0.003 * share)
    step = _simplest(share * tick, error * tick)
    new_steps = np.where(is_regular, step, np.maximum(steps, 2 * step))
    even = np.full(len(times), np.nan)
    even[timed] = np.where(is_known, np.append(0, np.cumsum(new_steps)), np.nan)
    return even, step


def _coarse(ticks: Array) -> tuple[float, Mask, Mask] | None:
    """Several rows a tick: the step in ticks, which steps are regular, and which rows in place."""
    starts = np.flatnonzero(ticks) + 1
    counts = np.diff(starts, prepend=0, append=len(ticks) + 1)
    is_next = ticks[starts - 1] == 1
    # A run starts and stops within a tick, and so does a gap.
    is_whole = np.append(False, is_next) & np.append(is_next, False)
    if np.count_nonzero(counts > 1) < 3 or not is_whole.any():
        return None
    usual = np.median(counts[is_whole])
    spread = 1 + 0.1 * usual
    # Where in its tick a row was lost, nobody knows. Jitter only moves rows between ticks.
    is_steady = np.mean(counts[is_whole] == usual) > 0.85 and (counts <= usual).all()
    fits = (counts <= usual + spread) & (~is_whole | (counts >= usual - spread * (not is_steady)))
    if fits[is_whole].mean() < 0.75 or fits.mean() < 0.75:
        return None
    if usual > 1:
        return 1 / counts[is_whole & fits].mean(), ticks <= 1, np.repeat(fits, counts)
    # With one row a tick, jitter skips as many ticks as it doubles.
    is_regular = ticks <= 1 + (np.count_nonzero(ticks == 2) <= np.count_nonzero(ticks == 0) + 1)
    return ticks[is_regular].mean(), is_regular, np.repeat(fits, counts)


def _rounded(ticks: Array) -> tuple[float, Mask, Mask] | None:
    """A step of one to three ticks: rounding alternates evenly between two neighbouring counts."""
    counts = [np.count_nonzero(ticks == count) for count in (1, 2, 3)]
    short = 1 if counts[0] >= counts[2] else 2
    is_regular = (ticks == short) | (ticks == short + 1)
    shorts, longs = counts[short - 1 : short + 1]
    if min(shorts, longs) < 5 or is_regular.mean() < 0.75 or (short == 2 and longs > shorts):
        return None
    if short == 1 and longs < MIN_DOUBLE_SHARE * (shorts + longs):
        return None
    share = ticks[is_regular].mean()
    errors, gaps = np.cumsum(np.where(is_regular, ticks - share, 0)), np.cumsum(~is_regular)
    for span in (3, 8, 20):
        is_off = abs(errors[span:] - errors[:-span]) > MAX_TICK_ERROR
        if np.count_nonzero(is_off & (gaps[span:] == gaps[:-span])) > 0.02 * len(ticks):
            return None
    return share, is_regular, np.ones(len(ticks) + 1, bool)


def _simplest(step: float, error: float) -> float:
    """The step or rate of fewest digits within `error`: rigs run at 60 Hz, not at 60.04."""
    for digits in (1, 2, 3):
        for simple in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(simple - step) <= error:
                return simple
    return step
