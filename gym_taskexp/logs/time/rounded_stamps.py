"""Recovers an even sample time from stamps whose resolution, the tick, is too long to show it.

A rounded clock has steps of one to three ticks: 60 Hz stamped to 0.01 s gives 2, 1, 2, 2, 1, 2.
A coarse clock has several rows a tick: 5 Hz stamped in seconds gives 0, 0, 0, 0, 1.
In both, the true step is the mean of the steps that are no gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Mask

MIN_STEPS = 5
MIN_STEP_RATIO = 1.49  # of the longest step to the shortest; less is jitter, which needs no repair
MIN_REGULAR_SHARE = 0.75  # of the steps or ticks that must fit the pattern
MAX_STEP_ERROR = 0.003  # relative; how far the step may be moved to make it a round number
NEGLIGIBLE_SPREAD = 0.03  # in steps, of the stamps around an even clock
MIN_FINE_TICKS = 2.5  # in a step; with fewer, one tick more may be a lost row

# To find the tick:
MAX_USUAL_TICKS = 3.5  # a usual step of more ticks is shown well enough
MAX_SHORT_TICKS = 4  # longer steps are gaps, which need not be whole ticks
TICK_TOLERANCE = 0.05  # in ticks

# For a coarse clock:
MIN_SHARED_TICKS = 3  # ticks with more than one row
STEADY_SHARE = 0.85  # of ticks with the usual count of rows, in a clock without jitter

# For a rounded clock:
MIN_DOUBLE_SHARE = 0.08  # rarer double steps are lost rows, however evenly they fall
MAX_DRIFT_TICKS = 1.25  # over a few steps: one tick by rounding, and a little by jitter
DRIFT_WINDOWS = (3, 8, 20)  # in steps
MAX_DRIFTING_SHARE = 0.02  # of the windows


class _TickPattern(NamedTuple):
    """The true step, which steps are no gap, and which rows have a known time."""

    ticks_per_step: float
    is_regular: Mask
    is_placed: Mask


def even_step(times: Array) -> float | None:
    """The step of an unbroken run whose stamps are even, or would be but for rounding."""
    steps = np.diff(times)
    if steps.min() <= 0:
        return None
    rows = np.arange(len(times)) - len(steps) / 2
    elapsed = times - times[0]
    step = rows @ elapsed / (rows @ rows)
    spread = np.ptp(elapsed - step * rows)
    tick = np.ptp(steps)
    is_rounded = (
        steps.min() > MIN_FINE_TICKS * tick
        and spread <= MAX_DRIFT_TICKS * tick
        and _is_unit_of_clocks(tick)
        and np.allclose(steps / tick, np.rint(steps / tick), rtol=0, atol=TICK_TOLERANCE)
    )
    # Rounding gives 0.025 for times that were written in steps of 0.025.
    return float(f"{step:.6g}") if is_rounded or spread <= NEGLIGIBLE_SPREAD * step else None


def _is_unit_of_clocks(tick: float) -> bool:
    """Stamps are rounded to a minute, or to a power of ten. Steps of 5 and 10 s are meant."""
    return tick > 0 and bool(np.isclose(tick, [60, 10 ** np.rint(np.log10(tick))], 0.01, 0).any())


def recover_even_times(times: Array, *, any_tick: bool) -> tuple[Array, float] | None:
    """Even times from 0 and their step, or None if the stamps are neither rounded nor coarse.

    Gaps stay gaps. A row whose time cannot be known gets NaN. Without `any_tick`, only a
    usual unit of clocks explains steps of two lengths.
    """
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[timed])
    if len(steps) < MIN_STEPS or (steps < 0).any() or not steps.any():
        return None
    if steps.max() < MIN_STEP_RATIO * steps.min():
        return None
    counted = _count_ticks(steps, largest_time=abs(times[timed]).max())
    if counted is None:
        return None
    ticks, tick = counted
    ticks[np.diff(timed) > 1] = np.inf  # a missing stamp is a gap
    pattern = None
    if (ticks == 0).any():
        pattern = _coarse_pattern(ticks)
    elif any_tick or _is_unit_of_clocks(tick):
        pattern = _rounded_pattern(ticks)
    if pattern is None:
        return None

    step = _true_step(pattern, tick)
    gaps = np.maximum(steps, 2 * step)
    elapsed = np.append(0, np.cumsum(np.where(pattern.is_regular, step, gaps)))
    even_times = np.full(len(times), np.nan)
    even_times[timed] = np.where(pattern.is_placed, elapsed, np.nan)
    return even_times, step


def _count_ticks(steps: Array, largest_time: float) -> tuple[Array, float] | None:
    """Each step in whole ticks, and the tick: the least real difference between two steps."""
    usual_step = np.median(steps[steps > 0])
    differences = np.diff(np.unique(np.append(steps, 0)))
    float_error = 4 * np.spacing(largest_time)
    negligible = min(float_error + 0.01 * usual_step, differences.max() / 2)
    rough_tick = differences[differences > negligible].min()
    if usual_step > MAX_USUAL_TICKS * rough_tick:
        return None
    ticks = np.rint(steps / rough_tick)
    is_short = ticks <= MAX_SHORT_TICKS
    if (abs(steps / rough_tick - ticks)[is_short] > TICK_TOLERANCE).any():
        return None
    return ticks, steps[is_short].sum() / ticks[is_short].sum()


def _coarse_pattern(ticks: Array) -> _TickPattern | None:
    """Several rows share a tick, and most ticks have about the same count of them."""
    starts = np.flatnonzero(ticks) + 1
    counts = np.diff(starts, prepend=0, append=len(ticks) + 1)
    # A run starts and stops within a tick, and so does a gap. Only other ticks are whole.
    follows_directly = ticks[starts - 1] == 1
    is_whole = np.append(False, follows_directly) & np.append(follows_directly, False)
    if np.count_nonzero(counts > 1) < MIN_SHARED_TICKS or not is_whole.any():
        return None

    usual = np.median(counts[is_whole])
    spread = 1 + 0.1 * usual
    # Jitter moves rows between ticks. Without it, a short tick lost a row, and nobody knows which.
    is_steady = np.mean(counts[is_whole] == usual) > STEADY_SHARE and (counts <= usual).all()
    fewest = usual if is_steady else usual - spread
    fits = (counts <= usual + spread) & (~is_whole | (counts >= fewest))
    if min(fits[is_whole].mean(), fits.mean()) < MIN_REGULAR_SHARE:
        return None
    is_placed = np.repeat(fits, counts)
    if usual > 1:
        return _TickPattern(1 / counts[is_whole & fits].mean(), ticks <= 1, is_placed)

    # With one row a tick, jitter skips as many ticks as it doubles. More skips are lost rows.
    skips_are_jitter = np.count_nonzero(ticks == 2) <= np.count_nonzero(ticks == 0) + 1
    is_regular = ticks <= (2 if skips_are_jitter else 1)
    return _TickPattern(ticks[is_regular].mean(), is_regular, is_placed)


def _rounded_pattern(ticks: Array) -> _TickPattern | None:
    """The steps alternate evenly between one and two ticks, or between two and three."""
    short = 1 if np.count_nonzero(ticks == 1) >= np.count_nonzero(ticks == 3) else 2
    short_count = np.count_nonzero(ticks == short)
    long_count = np.count_nonzero(ticks == short + 1)
    is_regular = (ticks == short) | (ticks == short + 1)
    if min(short_count, long_count) < MIN_STEPS or is_regular.mean() < MIN_REGULAR_SHARE:
        return None
    if short == 1 and long_count < MIN_DOUBLE_SHARE * (short_count + long_count):
        return None
    if short == 2 and long_count > short_count:  # beside three ticks, two pass for jitter
        return None
    ticks_per_step = ticks[is_regular].mean()
    if _drifts(np.where(is_regular, ticks - ticks_per_step, 0), is_regular):
        return None
    return _TickPattern(ticks_per_step, is_regular, np.ones(len(ticks) + 1, bool))


def _drifts(step_errors: Array, is_regular: Mask) -> bool:
    """Whether the errors add up. Those of rounding never pass a tick, but lost rows do."""
    total_error = np.cumsum(step_errors)
    total_gaps = np.cumsum(~is_regular)
    for window in DRIFT_WINDOWS:
        is_off = abs(total_error[window:] - total_error[:-window]) > MAX_DRIFT_TICKS
        has_no_gap = total_gaps[window:] == total_gaps[:-window]
        if np.count_nonzero(is_off & has_no_gap) > MAX_DRIFTING_SHARE * len(step_errors):
            return True
    return False


def _true_step(pattern: _TickPattern, tick: float) -> float:
    """The step or rate of fewest digits within the mean's error: 60 Hz, and not 60.04."""
    step = pattern.ticks_per_step * tick
    # The length of each stretch between gaps is known to a tick, or to a step if that is shorter.
    stretches = 1 + np.count_nonzero(~pattern.is_regular)
    error_in_ticks = stretches * min(pattern.ticks_per_step, 1) / pattern.is_regular.sum()
    error = min(error_in_ticks, MAX_STEP_ERROR * pattern.ticks_per_step) * tick
    for digits in (1, 2, 3):
        round_step = float(f"{step:.{digits}g}")
        round_rate = float(f"{1 / step:.{digits}g}")
        for candidate in (round_step, 1 / round_rate):
            if abs(candidate - step) <= error:
                return candidate
    return step
