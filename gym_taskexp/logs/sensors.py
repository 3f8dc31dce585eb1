"""Sensors that are read at different rates, or at different moments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.logs.account import Account
from gym_taskexp.logs.runs import Run
from gym_taskexp.logs.sampling import DRIFT, JITTER, nearest

MIN_BEATS = 10
BEAT_JITTER, SAME_MOMENT = 0.3, 0.1  # as shares of the step
LONGEST_SPAN = 1 + 1.2 * JITTER  # in a sensor's own steps; past that, a reading was lost


def sensor_step(times: Array, signal: Array) -> float | None:
    """The time between readings, if `signal` is read regularly but on only some of the rows."""
    is_read = ~np.isnan(signal + times)
    if is_read.mean() > 0.75 or is_read.sum() < 3:
        return None
    spans = np.diff(times[is_read])
    short, long = np.quantile(spans, [0.05, 0.95], method="nearest")
    skips = np.count_nonzero(np.diff(np.flatnonzero(is_read)) > 1)
    if skips < max(min(3, len(spans)), 0.3 * len(spans)) or long > 2.05 * short:
        return None
    return float(spans[spans <= (1 + JITTER) * long].mean())


def between_readings(times: Array, signals: Array, step: float | None) -> Array:
    """Slow `signals` on every row: interpolated if they keep up with `step`, held if it is None."""
    signals, held = signals.copy(), step is None
    for signal in signals.T:
        own_step = sensor_step(times, signal)
        if own_step is None or (step is not None and step < (1 - DRIFT) * own_step):
            continue
        rows = np.flatnonzero(~np.isnan(signal + times))
        before = (np.searchsorted(rows, np.arange(len(times)), side="right") - 1).clip(0)
        spans = np.diff(times[rows], append=times[rows[-1]] + own_step if held else np.inf)
        is_inside = (times >= times[rows[0]]) & (times - times[rows][before] < spans[before])
        is_inside &= spans[before] <= LONGEST_SPAN * own_step
        filled = signal[rows][before] if held else np.interp(times, times[rows], signal[rows])
        signal[is_inside] = filled[is_inside]
    return signals


def on_one_beat(run: Run, account: Account) -> Run:
    """`run` on the rows of its fastest signal, if other rows fall between that one's readings."""
    if run.times is None:
        return run
    times, signals = run.times, run.signals()
    counts = np.array([np.count_nonzero(~np.isnan(values)) for _, values in signals])
    if counts.max() > len(times) - 3 or (np.diff(times[~np.isnan(times)]) <= 0).any():
        return run
    column, lead = signals[np.argmax(counts >= 0.9 * counts.max())]
    rows = np.flatnonzero(~np.isnan(lead + times))
    if len(rows) < MIN_BEATS:
        return run
    beats, spans = times[rows], np.diff(times[rows])
    step = float(np.median(spans))
    is_regular = abs(spans - step) < BEAT_JITTER * step
    between = np.flatnonzero(is_regular & (np.diff(rows) > 1))
    if len(between) < 3 or is_regular.mean() < 0.9:
        return run

    moved = np.column_stack(
        [_at_beats(times, values, beats, step, held=c.role == "inputs") for c, values in signals]
    )
    repair = "moved the readings of {} row(s) to the times of the fastest signal"
    account.note(repair, column.place(run.rows[rows[between[0]] + 1]), len(times) - len(rows))
    states, inputs = np.hsplit(moved, [run.states.shape[1]])
    return replace(run.only(rows), states=states, inputs=inputs)


def _at_beats(times: Array, signal: Array, beats: Array, step: float, *, held: bool) -> Array:
    """A state is interpolated if it keeps up with the beats. A held input is averaged over each."""
    is_read = ~np.isnan(signal + times)
    times, values, moved = times[is_read], signal[is_read], np.full(len(beats), np.nan)
    rows = nearest(beats, times)
    shifts = abs(beats[rows] - times) / step
    own_step = np.median(np.diff(times)) if len(times) > 1 else np.inf
    is_on_beat = len(times) < 2 or np.quantile(shifts, 0.9) <= SAME_MOMENT
    if is_on_beat or (not held and own_step > (1 + JITTER) * step):
        moved[rows[shifts <= JITTER]] = values[shifts <= JITTER]
        return moved

    def integral(rates: Array) -> Array:
        return np.append(0, np.cumsum(rates * np.diff(times)))

    is_lost = np.diff(times) > LONGEST_SPAN * own_step
    is_inside = (times[0] <= beats) & (beats <= times[-1])
    if not held:
        is_inside &= ~is_lost[(np.searchsorted(times, beats) - 1).clip(0, len(is_lost) - 1)]
        return np.where(is_inside, np.interp(beats, times, values), np.nan)
    means, lost = (
        np.diff(np.interp(beats, times, integral(rates))) / np.diff(beats)
        for rates in (values[:-1], is_lost)
    )
    is_known = is_inside[:-1] & is_inside[1:] & (lost == 0)
    moved[:-1] = np.where(is_known, means.clip(values.min(), values.max()), np.nan)
    return moved
