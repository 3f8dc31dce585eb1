"""Tells a slow stretch of a log from a gap, in which nobody knows what drove the rig.

To split a run loses no row, and only the link between two states. To carry an input across a
gap biases the fit. So a step that is in doubt counts as a gap.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.sample_time import JITTER, RATE_TOLERANCE, RunSampling, is_regular

MAX_LOST_ROWS = 3  # in a row; past that, to hold the input is to invent it
PACE_STEPS = 3  # so many long steps in a row are a logger's pace, and no accident
AT_REST = 0.01  # of an input's largest size


def gapless_steps(
    run: LoggedRun, sampling: RunSampling | None, new_step: float | None, request: ReadRequest
) -> Mask:
    """Which steps are no gap, in a run that keeps its rows or is resampled to `new_step`."""
    assert run.times is not None
    steps = np.diff(run.times)
    if sampling is None:
        return np.zeros(len(steps), bool)
    if new_step is None and not request.keep_times:
        return is_regular(steps, sampling.step)
    if request.max_gap is not None:
        return steps <= request.max_gap

    longest = longest_step(run.times)
    if new_step is None:
        return (steps <= longest) | _idle_steps(run, steps > longest)
    # Resampling makes up the readings inside a long step, so lost rows must be hidden in a new one.
    within_new_step = (1 + JITTER) * new_step
    if sampling.is_even and slowest_pace(run.times) <= (1 + JITTER) * sampling.step:
        longest = max((1 + JITTER) * sampling.step, (1 - RATE_TOLERANCE) * new_step)
    else:
        longest = max(longest, within_new_step)
    return (steps <= longest) | (_idle_steps(run, steps > longest) & (steps <= within_new_step))


def gap_advice(
    run: LoggedRun, sampling: RunSampling | None, new_step: float | None, request: ReadRequest
) -> str:
    """What follows "a step of 60" in the report: why that is a gap, and how to read across it."""
    assert run.times is not None
    if new_step is not None or request.keep_times:
        if request.max_gap is not None:
            return f", which is over {option('max_gap')}"
        return (
            ", far longer than the log's others, so the inputs in it count as unknown: "
            f"if they were as logged, set {option('max_gap')} above it"
        )
    if sampling is None or not sampling.has_several_rates:
        return ""
    steps = np.diff(run.times)
    lost_share = np.nansum(steps[~is_regular(steps, sampling.step)]) / np.nansum(steps)
    return (
        f", and {lost_share:.0%} of the run's time is lost in steps other than "
        f"{sampling.step:.3g}: to use it all, set {option('sample_time')} to resample, "
        "or give the model rates"
    )


def slowest_pace(times: Array) -> float:
    """The longest step that is reached several times in a row, or 0 if time stands still."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    return float(sliding_window_view(steps, min(PACE_STEPS, len(steps))).min(axis=1).max())


def longest_step(times: Array) -> float:
    """The longest step that is no gap: a few lost rows at the slowest pace, and some jitter."""
    return (MAX_LOST_ROWS + 1 + JITTER) * slowest_pace(times)


def _idle_steps(run: LoggedRun, is_long: Mask) -> Mask:
    """The long steps in which, by all signs, nothing happened.

    After the last change of any input or signal, all are. Before it they are rests only if the
    logger makes a habit of them: there are several, and each begins with the inputs at zero.
    """
    has_changed = abs(np.diff(run.driving, axis=0)) > 0
    is_settled = np.cumsum(has_changed[::-1].sum(axis=1))[::-1] == 0

    sizes = abs(run.driving[:, : run.input_dim])
    is_off = (sizes[:-1] <= AT_REST * np.fmax.reduce(sizes, axis=0)).all(axis=1)
    is_rest = is_off & ~has_changed[:, run.input_dim :].any(axis=1)
    is_habit = is_long.sum() > 1 and is_rest[is_long].all()
    return np.asarray(is_long & (is_settled | is_habit))
