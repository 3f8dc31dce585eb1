"""Tells a slow stretch of a log from a gap, in which nobody knows what drove the rig.

To split a run loses no row, and only the link between two states. To carry an input across a
gap biases the fit. So a step that is in doubt counts as a gap.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gym_taskexp.checks import Array
from gym_taskexp.logs.records.column import Mask
from gym_taskexp.logs.records.report import ReadReport
from gym_taskexp.logs.records.request import ReadRequest, option
from gym_taskexp.logs.records.run import LoggedRun
from gym_taskexp.logs.time.sample_time import JITTER, RATE_TOLERANCE, RunSampling, is_regular

MAX_LOST_ROWS = 3  # in a row; past that, to hold the input is to invent it
MAX_PACES = MAX_LOST_ROWS + 1 + JITTER  # in the longest step that is no gap
PACE_STEPS = 3  # so many long steps in a row are a logger's pace, and no accident
PACE_SHARE = 0.2  # and so is this share of all steps
MIN_RECURRING = 5  # long steps, to judge how much the signals change across them
MAX_CHANGE = 0.35  # the mean square of that change, over that between two unrelated rows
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
        return (steps <= longest) | _bridged_steps(run, steps > longest, request.report)
    # Resampling makes up the readings inside a long step, so lost rows must be hidden in a new one.
    within_new_step = (1 + JITTER) * new_step
    if sampling.is_even and slowest_pace(run.times) <= (1 + JITTER) * sampling.step:
        longest = max((1 + JITTER) * sampling.step, (1 - RATE_TOLERANCE) * new_step)
    else:
        longest = max(longest, within_new_step)
    is_long = (steps > longest) & (steps <= within_new_step)
    return (steps <= longest) | _bridged_steps(run, is_long, request.report)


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
    """The longest step that is reached often, or several times in a row. It is 0 with no step."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    in_a_row = sliding_window_view(steps, min(PACE_STEPS, len(steps))).min(axis=1).max()
    return float(max(in_a_row, np.quantile(steps, 1 - PACE_SHARE, method="lower")))


def longest_step(times: Array) -> float:
    """The longest step that is no gap: a few lost rows at the slowest pace, and some jitter."""
    return MAX_PACES * slowest_pace(times)


def _bridged_steps(run: LoggedRun, is_long: Mask, report: ReadReport) -> Mask:
    """The long steps across which the inputs can be carried all the same."""
    if not is_long.any():
        return is_long
    is_idle = _idle_steps(run, is_long)
    is_quiet = _quiet_steps(run, is_long) & ~is_idle
    if is_quiet.any():
        repair = (
            "carried the inputs across {} long step(s), as they mostly differ little there: "
            f"if the logger was off, set {option('max_gap')}"
        )
        place = f"{run.source}, after {run.line(int(is_quiet.argmax()))}"
        report.add_repair(repair, place, int(is_quiet.sum()))
    return is_idle | is_quiet


def _quiet_steps(run: LoggedRun, is_long: Mask) -> Mask:
    """Long steps that recur, if every input and signal is slow even beside those."""
    assert run.times is not None
    changes = np.diff(run.driving, axis=0)[is_long]
    changes = changes[~np.isnan(changes).any(axis=1)]
    if len(changes) < MIN_RECURRING:
        return np.zeros_like(is_long)
    unrelated = 2 * np.nanvar(run.driving, axis=0)
    are_slow = (np.mean(changes**2, axis=0) <= MAX_CHANGE * unrelated).all()
    steps = np.diff(run.times)
    return is_long & are_slow & (steps <= MAX_PACES * np.median(steps[is_long]))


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
