"""Values so wild that they spoil the fit that would expose them.

Their neighbours give them away, and a fit without them confirms it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from agents.diagnostics.checks.outliers import (
    NEIGHBOURHOOD,
    OUTLYING,
    SUSPICIOUS,
    follows_input_step,
    outlying_inputs,
    outlying_readings,
    split_at_inputs,
    without_step_responses,
)
from agents.diagnostics.columns import Mask, log_likelihood_ratio, quantiles, stretches
from agents.diagnostics.finding import Finding
from agents.diagnostics.fitted_log import FittedLog
from gym_taskexp.checks import Array, InputError

_EVIDENCE = 8.0  # nats
_MEDIAN_WINDOW = 7  # rows
_RARE_STEPS = 0.1  # the share of rows that follow a step
# What a fit raises if the model has no value at the wild readings.
_NO_FIT = (InputError, RuntimeError)


def wild_readings(log: FittedLog) -> Finding | None:
    """Readings far from the rest, which the model explains neither with them nor without."""
    suspects = np.column_stack([_stands_out(log, j) for j in range(log.task.output_dim)])
    if suspects.any():
        suspects = _unexpected(log, suspects)
    if suspects.any():
        suspects &= ~_answers_rare_step(log, suspects)
    if not suspects.any():
        return None
    rest = log.without_readings(suspects)
    if _fits_as_logged(log, rest):
        return None

    errors = np.abs(log.errors_of(rest.expected_outputs))
    if (is_unpredicted := suspects & np.isnan(errors)).any():  # it shows in what it predicts
        next_errors = np.roll(np.abs(log.under(rest.posterior).prediction.errors), -1, axis=0)
        errors = np.where(is_unpredicted, np.nan_to_num(next_errors, nan=np.inf), errors)
    is_wild = without_step_responses(log, suspects & (errors > OUTLYING * rest.noise_std))
    if not is_wild.any():
        return None
    corrected = rest if (is_wild == suspects).all() else log.without_readings(is_wild)
    return Finding(outliers=outlying_readings(log, is_wild), corrected=corrected)


def wild_inputs(log: FittedLog) -> Finding | None:
    """Brief values far outside the range of an input or signal, unless the outputs answer them."""
    low, high = (quantiles(log.drive, share) for share in (0.05, 0.95))
    beyond_range = np.maximum(low - log.drive, log.drive - high)
    medians = ndimage.median_filter(log.drive, (_MEDIAN_WINDOW, 1), mode="mirror")
    is_brief = np.abs(log.drive - medians) > beyond_range / 2
    suspects = (beyond_range > 1.5 * (high - low)) & is_brief & log.is_applied[:, None]
    if not suspects.any():
        return None
    # In a log that is mostly idle, a lively stretch is outside that range too.
    moves = np.abs(np.diff(log.drive, axis=0, prepend=log.drive[:1]))
    suspects &= beyond_range > 3 * ndimage.median_filter(moves, (NEIGHBOURHOOD, 1), mode="mirror")
    # A controller's first moves are large, and fade.
    starts = log.run_edges[:-1]
    suspects[starts] &= moves[starts + 1] > 5 * moves[np.minimum(starts + 2, len(log) - 1)]
    if not suspects.any():
        return None

    smoothed = log.with_drive(np.where(suspects, medians, log.drive))
    try:
        evidence = log_likelihood_ratio(smoothed.errors, log.errors, smoothed.noise_std / 10)
    except _NO_FIT:
        evidence = math.inf
    # An absurd value must prove that it was real. Any other is real until proven wrong.
    is_absurd = (suspects & (high > low) & (beyond_range > 30 * (high - low))).any()
    if evidence < (-_EVIDENCE if is_absurd else _EVIDENCE):
        return None
    corrected = split_at_inputs(log, suspects)
    return Finding(outliers=outlying_inputs(log, suspects), corrected=corrected)


def _fits_as_logged(log: FittedLog, rest: FittedLog) -> bool:
    """Whether one model explains the suspects, and the `rest` as well as their own fit does.

    The answer to a lone step or pulse stands out too, and a fit without it cannot predict it.
    """
    try:
        errors = log.errors
    except _NO_FIT:
        return False
    noise_std = np.maximum(rest.noise_std, log.least_error)
    is_left_out = np.isnan(rest.errors)
    is_left_out |= np.roll(is_left_out, 1, axis=0)
    if (is_left_out & (np.abs(errors) > OUTLYING * noise_std)).any():
        return False
    return log_likelihood_ratio(rest.errors, errors, noise_std) < _EVIDENCE


def _answers_rare_step(log: FittedLog, suspects: Mask) -> Mask:
    """Long stretches of `suspects` that set off at one of few input steps, and go on moving."""
    is_answer = np.zeros_like(suspects)
    try:
        follows_step = follows_input_step(log)
    except _NO_FIT:
        return is_answer
    if follows_step.mean() < _RARE_STEPS:
        for j, column in enumerate(suspects.T):
            for start, stop in stretches(column):
                is_long = stop - start > _MEDIAN_WINDOW // 2
                is_moving = np.ptp(log.outputs[start:stop, j]) > 0  # a logger's code holds still
                is_answer[start:stop, j] = follows_step[start] and is_long and is_moving
    return is_answer


def _unexpected(log: FittedLog, suspects: Mask) -> Mask:
    """The stretches of `suspects` at which the fit to the log as it is has a large error."""
    try:
        is_large = np.abs(log.errors) > SUSPICIOUS * log.noise_std_from(0.6)
    except _NO_FIT:
        is_large = suspects
    padding = np.full((2, log.task.output_dim), np.nan)
    next_moves = np.abs(np.diff(log.unwrapped_outputs, axis=0, append=padding))
    unexpected = suspects.copy()
    for start, stop in stretches(np.asarray(suspects.any(axis=1))):
        # A fit bends to a run's first readings, so those are judged by how suddenly they are left.
        run_start = log.run_edges[log.run_index[stop - 1]]
        opening = run_start if run_start >= start else stop
        unexpected[start:opening] &= is_large[start : opening + 1].any()
        ends_suddenly = next_moves[stop - 1] > 5 * np.fmax(next_moves[stop], log.spread / 10)
        unexpected[opening:stop] &= ends_suddenly
    return unexpected


def _stands_out(log: FittedLog, j: int) -> Mask:
    """Readings of output `j` far from those around them, or beyond a wide gap from most others."""
    stands_out = np.zeros(len(log), dtype=bool)
    read = log.rows_read(j)
    if len(read) >= 2 * _MEDIAN_WINDOW:
        values = log.unwrapped_outputs[read, j]
        median_move, large_move = np.quantile(np.abs(np.diff(values)), [0.5, 0.8])
        if median_move:
            large_move = min(large_move, 10 * median_move)
        usual_move = max(large_move, log.resolution[j])
        is_above = _is_above_a_gap(values, usual_move)
        is_below = _is_above_a_gap(-values, usual_move)
        stands_out[read] = _is_spike(values, usual_move) | is_above | is_below
    return stands_out


def _is_spike(values: Array, usual_move: float) -> Mask:
    moves = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
    nearby_moves = ndimage.median_filter(moves, NEIGHBOURHOOD, mode="mirror")[1:]
    heights = np.abs(values - ndimage.median_filter(values, _MEDIAN_WINDOW, mode="mirror"))
    is_spike = heights > OUTLYING * nearby_moves.clip(usual_move, 1e3 * usual_move)
    for start, stop in stretches(is_spike):  # the answer to a real pulse fades; a spike just ends
        is_spike[start:stop] = stop == len(values) or moves[stop] > heights[start:stop].min() / 2
    last_rows = -_MEDIAN_WINDOW // 2
    if not np.ptp(values[-2 * _MEDIAN_WINDOW : last_rows]):  # a stuck sensor may have come free
        is_spike[last_rows:] = False
    return np.asarray(is_spike)


def _is_above_a_gap(values: Array, usual_move: float) -> Mask:
    """Values far above the majority, as a logger's code for "no reading" is, however long."""
    ordered = np.sort(values)[len(values) // 4 :]
    is_gap = np.diff(ordered) > 5 * (ordered[:-1] - ordered[0]) + OUTLYING * usual_move
    is_gap &= np.arange(len(is_gap)) > 0.4 * len(values)
    highest_ordinary = ordered[is_gap.argmax()] if is_gap.any() else np.inf
    return np.asarray(values > highest_ordinary)
