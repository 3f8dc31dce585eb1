"""Single readings and inputs that show as large errors among small ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import bdtrc

from agents.diagnostics.columns import Mask, Rows, quantiles, stretches
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.wording import Outlier
from gym_taskexp.checks import Array

# In standard deviations. Gaussian noise reaches the first once in 500 million readings.
OUTLYING = 6.0
SUSPICIOUS = 4.0
NEIGHBOURHOOD = 21  # rows
_ROUNDS = 12
_CLUSTER_GAP = 3  # rows
_LARGEST_CLUSTER = 3
_RESPONSE_ROWS = 4  # after its dead time, within which an input's step first shows
_LONG_STEP = 5  # usual ones


def outliers(log: FittedLog) -> Finding | None:
    """Takes out the first large error of each neighbourhood, and looks again under the same fit."""
    bad_readings = np.zeros(log.outputs.shape, dtype=bool)
    bad_inputs = np.zeros(log.drive.shape, dtype=bool)
    scale = _error_scale(log)
    remaining = log
    for _ in range(_ROUNDS):
        is_large = _first_large_errors(remaining, scale)
        if not is_large.any():
            break
        glitches = _input_glitches(remaining, is_large, scale)
        if glitches.any():
            bad_inputs |= glitches
            remaining = _with_inputs_held(remaining, glitches).under(log.posterior)
        else:
            bad_readings |= is_large
            remaining = remaining.without_readings(is_large).under(log.posterior)

    bad_readings = without_step_responses(log, _without_clusters(bad_readings))
    if not (bad_readings.any() or bad_inputs.any()):
        return None
    corrected = log.without_readings(bad_readings)
    if bad_inputs.any():
        corrected = split_at_inputs(corrected, bad_inputs)
    found = [*outlying_readings(log, bad_readings), *outlying_inputs(log, bad_inputs)]
    return Finding(outliers=found, corrected=corrected)


def without_step_responses(log: FittedLog, readings: Mask) -> Mask:
    """`readings`, less plausible ones that keep following an input's steps: those are the rig's."""
    follows_step = follows_input_step(log) | (log.steps < log.longest_delay + _RESPONSE_ROWS)
    others = np.where(readings, np.nan, log.outputs)
    beyond_range = np.maximum(
        quantiles(others, 0) - log.outputs, log.outputs - quantiles(others, 1)
    )
    is_plausible = readings & (beyond_range < log.spread / 2)
    readings = readings & ~(is_plausible & _ends_long_step_with_change(log)[:, None])
    is_response = is_plausible & follows_step[:, None]
    count = is_response.sum()
    if count and bdtrc(count - 1, is_plausible.sum(), follows_step.mean()) < 1e-3:
        return readings & ~is_response
    return readings


def follows_input_step(log: FittedLog) -> Mask:
    """The rows in which a change of some input may first show."""
    changes = np.diff(log.drive, axis=0, prepend=log.drive[:1]) != 0
    # A signal that always moves, as the weather does, would hide the inputs' steps.
    counts = (np.arange(changes.shape[1]) < log.task.input_dim) | (changes.mean(axis=0) < 0.5)
    has_stepped = changes[:, counts].any(axis=1) & (log.steps > 0)
    window = np.ones(log.longest_delay + _RESPONSE_ROWS)
    return np.asarray(np.convolve(has_stepped, window)[: len(log)] > 0)


def split_at_inputs(log: FittedLog, unknown_inputs: Mask) -> FittedLog:
    """An unknown input splits its run. Under a dead time, it spoils the next piece's opening."""
    is_unknown = np.asarray(unknown_inputs.any(axis=1))
    # A signal also belongs to the reading on its row, and so to the step before that.
    is_unknown[:-1] |= unknown_inputs[1:, log.task.input_dim :].any(axis=1)
    pieces = []
    for start, stop in stretches(log.is_applied & ~is_unknown):
        piece = log.run_part(start, stop)
        if unknown_inputs[stop].any():
            piece = replace(piece, last_input=None)
        readings = piece.states.copy()
        if log.steps[start] > 0:
            readings[: log.task.dynamics.delays.longest] = np.nan
        if not np.isnan(readings).all():
            pieces.append(replace(piece, states=readings))
    return log.with_runs(pieces)


def outlying_readings(log: FittedLog, marks: Mask) -> list[Outlier]:
    names = log.task.output_names
    return [Outlier(log.place(row), names[j], log.outputs[row, j]) for row, j in np.argwhere(marks)]


def outlying_inputs(log: FittedLog, marks: Mask) -> list[Outlier]:
    names = log.drive_names
    return [Outlier(log.place(row), names[j], log.drive[row, j]) for row, j in np.argwhere(marks)]


def _ends_long_step_with_change(log: FittedLog) -> Mask:
    """The rows that answer a change which may have come at any time in a long step."""
    is_long = log.intervals > _LONG_STEP * np.median(log.intervals[log.is_applied])
    has_changed = np.diff(log.drive, axis=0).any(axis=1)
    return np.append(False, is_long[:-1] & has_changed)


def _error_scale(log: FittedLog) -> Array:
    """The noise, or twice that where its tail is heavy, so that large errors are its nature."""
    sizes = np.abs(log.errors) / log.noise_std
    is_near_outlier = ndimage.maximum_filter1d((sizes > OUTLYING).any(axis=1), NEIGHBOURHOOD)
    ordinary = sizes[~is_near_outlier]
    in_tail = np.sum(ordinary > 3.5, axis=0)
    is_heavy = in_tail > 2 + 0.003 * np.sum(~np.isnan(ordinary), axis=0)
    return np.where(is_heavy, 2 * log.noise_std, log.noise_std)


def _first_large_errors(log: FittedLog, scale: Array) -> Mask:
    """Large errors among small ones. A bad reading spoils the next few too: they wait a round."""
    sizes = np.nan_to_num(np.abs(log.errors)) / scale
    is_large = sizes > OUTLYING
    for j in np.flatnonzero(is_large.any(axis=0)):
        has_error = ~np.isnan(log.errors[:, j])
        usual = ndimage.median_filter(sizes[has_error, j], NEIGHBOURHOOD, mode="mirror")
        is_large[has_error, j] &= sizes[has_error, j] > OUTLYING * usual
    rows = np.flatnonzero(is_large.any(axis=1))
    rows = rows[np.diff(rows, prepend=-NEIGHBOURHOOD) > NEIGHBOURHOOD // 2]
    if log.task.dynamics.is_state_measured:  # the error after a bad reading may be the larger
        is_large = sizes > SUSPICIOUS
        began_earlier = is_large[rows - 1].any(axis=1) & (log.steps[rows] > 0)
        rows = np.where(began_earlier, rows - 1, rows)
    is_first = np.zeros_like(is_large)
    is_first[rows, (sizes * is_large)[rows].argmax(axis=1)] = True
    return is_first


def _input_glitches(log: FittedLog, is_large: Mask, scale: Array) -> Mask:
    """One-row blips in a steady input, without which the large errors would be ordinary."""
    before = np.roll(log.drive, 1, axis=0)
    after = np.roll(log.drive, -1, axis=0)
    is_blip = np.abs(log.drive - before) > 10 * np.abs(after - before)
    is_blip &= ~_ends_long_step_with_change(log)[:, None]
    rows = np.flatnonzero(is_large.any(axis=1))
    is_blip &= (_shortly_before(log, rows) & log.is_applied & (log.steps > 0))[:, None]
    if not is_blip.any():
        return is_blip
    errors = _with_inputs_held(log, is_blip).under(log.posterior).errors
    is_ordinary = np.nan_to_num(np.abs(errors) / scale).max(axis=1) <= SUSPICIOUS
    is_explained = is_ordinary[rows] & is_ordinary[np.minimum(rows + 1, len(log) - 1)]
    return np.asarray(is_blip & _shortly_before(log, rows[is_explained])[:, None])


def _with_inputs_held(log: FittedLog, marks: Mask) -> FittedLog:
    return log.with_drive(np.where(marks, np.roll(log.drive, 1, axis=0), log.drive))


def _shortly_before(log: FittedLog, rows: Rows) -> Mask:
    """The rows whose inputs may first show at `rows`."""
    lags = np.arange(1, log.longest_delay + _RESPONSE_ROWS + 1)
    is_before = np.zeros(len(log), dtype=bool)
    is_before[(rows[:, None] - lags).clip(0)] = True
    return is_before


def _without_clusters(readings: Mask) -> Mask:
    """A cluster of large errors is a stretch in which the model fails, and no fault of the log."""
    isolated = readings.copy()
    rows = np.flatnonzero(readings.any(axis=1))
    for cluster in np.split(rows, 1 + np.flatnonzero(np.diff(rows) > _CLUSTER_GAP)):
        if len(cluster) > _LARGEST_CLUSTER:
            isolated[cluster] = False
    return isolated
