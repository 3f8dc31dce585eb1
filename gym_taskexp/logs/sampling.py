"""Sample times: measuring a run's, agreeing on one for all runs, and resampling to another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.logs.runs import Run
from gym_taskexp.logs.tables import Mask, Rows, option

# As shares of the sample time:
JITTER = 0.5  # a step further off than this is nearer to a lost or an extra sample
RATE_TOLERANCE = 0.01  # how far a run's mean step may be from the common one
DRIFT = 0.1  # how far the mean step of a stretch may be from the run's

MAX_LOST_ROWS = 3  # in a row; past that, to hold the input is to invent it
STRETCH_STEPS = 25
MAX_IRREGULAR_SHARE = 0.25


@dataclass(frozen=True)
class Clock:
    """A run's mean `step` over `count` regular steps. An uneven clock has no one sample time."""

    source: str
    step: float
    tolerance: float
    count: int
    is_even: bool
    short_step: float
    long_step: float

    def runs_at(self, sample_time: float) -> bool:
        return self.is_even and abs(self.step - sample_time) <= self.tolerance


def measure_clock(run: Run) -> Clock | None:
    """None if no two neighbouring rows have times."""
    steps = np.empty(0) if run.times is None else np.diff(run.times)
    steps = steps[~np.isnan(steps)]
    if len(steps) == 0:
        return None
    median, long_step = np.quantile(steps, [0.5, 0.9], method="lower")
    regular = steps[_is_regular(steps, median)]
    step = float(regular.mean())
    stretches = regular[: len(regular) // STRETCH_STEPS * STRETCH_STEPS]
    local_steps = stretches.reshape(-1, STRETCH_STEPS).mean(axis=1)
    drifts = bool((abs(local_steps - step) > DRIFT * step).any())
    # A few gaps in a short run are gaps, whatever their share.
    scatters = len(steps) - len(regular) > max(MAX_IRREGULAR_SHARE * len(steps), 5)
    # Jitter moves only the ends of a run, so it matters less the longer the run is.
    tolerance = RATE_TOLERANCE * step + float(np.ptp(regular)) / len(regular)
    is_even = not (drifts or scatters)
    short_step = np.quantile(steps, 0.1)
    return Clock(run.source, step, tolerance, len(regular), is_even, short_step, long_step)


def common_sample_time(clocks: Sequence[Clock]) -> float:
    fix = f"set {option('sample_time')} to {max(map(_finest_step, clocks)):.3g} or more to resample"
    for clock in clocks:
        if not clock.is_even:
            raise InputError(
                f"{clock.source}: the sample time varies from {clock.short_step:.3g} to "
                f"{clock.long_step:.3g}: {fix}"
            )
    fast = min(clocks, key=lambda clock: clock.step + clock.tolerance)
    slow = max(clocks, key=lambda clock: clock.step - clock.tolerance)
    if slow.step - fast.step > slow.tolerance + fast.tolerance:
        raise InputError(f"the runs have different sample times, {_rates(clocks)}: {fix}")
    mean = np.average([c.step for c in clocks], weights=[c.count for c in clocks])
    # Rounding gives 0.025 for times that were written in steps of 0.025.
    return float(f"{mean:.6g}")


def check_not_finer(clocks: Sequence[Clock], sample_time: float) -> None:
    slowest = max(clocks, key=_finest_step)
    if sample_time < (1 - DRIFT) * _finest_step(slowest):
        raise InputError(
            f"{slowest.source} is sampled every {_finest_step(slowest):.3g}, so resampling to "
            f"{sample_time:g} would invent data: set {option('sample_time')} to "
            f"{_finest_step(slowest):.3g} or more"
        )


def gapless_steps(times: Array, clock: Clock, resampled_to: float | None) -> Mask:
    steps = np.diff(times)
    if resampled_to is None:
        return _is_regular(steps, clock.step)
    # Resampling copes with short steps, but nothing is known about the inside of a long one.
    return steps <= (1 + JITTER) * (clock.step if clock.is_even else resampled_to)


def fill_lost_rows(run: Run, clock: Clock) -> Run:
    """`run` with a row for each sample of its short gaps: no readings, and the input held."""
    if run.times is None or not clock.is_even:
        return run
    steps = np.diff(run.times, append=run.times[-1])
    counts = np.rint(steps / clock.step)
    is_short_gap = (counts > 1) & (counts <= MAX_LOST_ROWS + 1)
    counts = np.where(is_short_gap, counts, 1).astype(int)
    before = np.repeat(np.arange(len(counts)), counts)
    since = np.arange(len(before)) - np.searchsorted(before, before)
    times = run.times[before] + np.where(since, since * (steps / counts)[before], 0)
    states = np.where(since[:, None], np.nan, run.states[before])
    return replace(
        run, states=states, inputs=run.inputs[before], times=times, rows=run.rows[before]
    )


def resample(times: Array, states: Array, inputs: Array, step: float) -> tuple[Array, Array, Rows]:
    """States interpolated on a grid, held inputs averaged between its points, and the nearest rows.

    A state is NaN at the points that are not near a reading of it.
    """
    times = times - times[0]
    intervals = int(times[-1] / step + RATE_TOLERANCE)
    grid = np.minimum(step * np.arange(intervals + 1), times[-1])

    def interpolated(signal: Array) -> Array:
        is_read = ~np.isnan(signal)
        if is_read.all() or not is_read.any():
            return np.interp(grid, times, signal)
        read_at = times[is_read]
        is_near = abs(read_at[nearest(read_at, grid)] - grid) <= step / 2
        return np.where(is_near, np.interp(grid, read_at, signal[is_read]), np.nan)

    def on_grid(signals: Array) -> Array:
        return np.column_stack([interpolated(signal) for signal in signals.T])

    integral = np.cumsum(inputs * np.diff(times)[:, None], axis=0)
    integral = np.vstack([np.zeros(inputs.shape[1]), integral])
    means = np.diff(on_grid(integral), axis=0) / np.diff(grid)[:, None]
    # Rounding must not make a constant input vary, nor push a saturated one past its bound.
    means = means.clip(inputs.min(axis=0), inputs.max(axis=0))
    return on_grid(states), means, nearest(times, grid)


def nearest(times: Array, moments: Array) -> Rows:
    return np.searchsorted((times[:-1] + times[1:]) / 2, moments)


def _is_regular(steps: Array, sample_time: float) -> Mask:
    # Rounded stamps put steps on the very edge, where the last bit must not decide.
    return abs(steps - sample_time) <= (JITTER + 1e-4) * sample_time


def _finest_step(clock: Clock) -> float:
    return clock.step if clock.is_even else clock.long_step


def _rates(clocks: Sequence[Clock]) -> str:
    """One run for each sample time, from the fastest to the slowest."""
    examples = {f"{c.step:.3g}": c.source for c in sorted(clocks, key=lambda clock: clock.step)}
    listed = [f"{step} in {source}" for step, source in examples.items()]
    return "; ".join(listed if len(listed) <= 4 else [*listed[:3], "…", listed[-1]])
