"""Values so wild that they spoil the fit that would expose them.

Their neighbours give them away, and a fit without them confirms it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from agents.diagnostics.case import Case, Finding, Mask, advantage, quantiles, stretches
from agents.diagnostics.outliers import FAR, NEIGHBOURHOOD, cut, finding, unsystematic
from gym_taskexp.checks import InputError

_EVIDENCE = 8.0  # nats
_WINDOW = 7


def wild_readings(case: Case) -> Finding | None:
    suspects = np.column_stack([_stand_out(case, j) for j in range(case.task.output_dim)])
    if not suspects.any():
        return None
    try:
        is_surprise = np.abs(case.errors) > 4 * case.noise(0.6)
    except (InputError, RuntimeError):  # the model has no value at such readings
        is_surprise = suspects.copy()
    moves = np.abs(np.diff(case.smooth, axis=0, append=np.full((2, suspects.shape[1]), np.nan)))
    for a, b in stretches(np.asarray(suspects.any(axis=1))):
        # A fit bends to a run's first readings, so those are judged by how suddenly they are left.
        first = max(a, case.edges[case.run_of[b - 1]])
        first = b if case.steps[first] else first
        suspects[a:first] &= is_surprise[a : first + 1].any()
        suspects[first:b] &= moves[b - 1] > 5 * np.fmax(moves[b], case.spread / 10)
    if not suspects.any():
        return None
    rest = case.without(suspects)
    bar = FAR * rest.noise()
    gaps = np.abs(case.gaps(rest.expected))
    if (is_first := suspects & np.isnan(gaps)).any():  # it shows in what it predicts
        following = np.roll(np.abs(case.judged_by(rest).prediction.errors), -1, axis=0)
        gaps = np.where(is_first, np.nan_to_num(following, nan=np.inf), gaps)
    confirmed = unsystematic(case, suspects & (gaps > bar))
    mended = rest if (confirmed == suspects).all() else case.without(confirmed)
    return finding(case, mended, confirmed, np.zeros(case.inputs.shape, dtype=bool))


def wild_inputs(case: Case) -> Finding | None:
    """Brief values far outside an input's range, unless the outputs show that they were real."""
    low, high = (quantiles(case.inputs, share) for share in (0.05, 0.95))
    beyond = np.maximum(low - case.inputs, case.inputs - high)
    usual = ndimage.median_filter(case.inputs, (_WINDOW, 1), mode="mirror")
    suspects = (beyond > 1.5 * (high - low)) & (np.abs(case.inputs - usual) > beyond / 2)
    moves = np.abs(np.diff(case.inputs, axis=0, prepend=case.inputs[:1]))
    if suspects.any():  # in a log that is mostly idle, a lively stretch is outside that range too
        suspects &= beyond > 3 * ndimage.median_filter(moves, (NEIGHBOURHOOD, 1), mode="mirror")
    firsts = case.edges[:-1]  # a controller's first moves are large, and fade
    suspects[firsts] &= moves[firsts + 1] > 5 * moves[np.minimum(firsts + 2, len(moves) - 1)]
    if not (suspects := suspects & (beyond > 0) & case.is_applied[:, None]).any():
        return None
    calm = case.changed(inputs=np.where(suspects, usual, case.inputs))
    try:
        gain = advantage(calm.errors, case.errors, calm.noise() / 10)
    except (InputError, RuntimeError):
        gain = math.inf
    is_absurd = (suspects & (high > low) & (beyond > 30 * (high - low))).any()
    if gain < (-_EVIDENCE if is_absurd else _EVIDENCE):
        return None
    return finding(case, cut(case, suspects), np.zeros(case.outputs.shape, dtype=bool), suspects)


def _stand_out(case: Case, j: int) -> Mask:
    """Readings far from those around them, or beyond a wide gap from most others."""
    read, result = ~np.isnan(case.outputs[:, j]), np.zeros(len(case.outputs), dtype=bool)
    if len(values := case.smooth[read, j]) < 2 * _WINDOW:
        return result
    usual, large = np.quantile(np.abs(np.diff(values)), [0.5, 0.8])
    step = max(min(large, 10 * usual) if usual else large, case.resolution[j])
    moves = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
    around = ndimage.median_filter(moves, NEIGHBOURHOOD, mode="mirror")[1:]
    gaps = np.abs(values - ndimage.median_filter(values, _WINDOW, mode="mirror"))
    is_far = gaps > FAR * np.maximum(step, np.minimum(around, 1e3 * step))
    for a, b in stretches(is_far):  # the answer to a real pulse fades, and a spike just ends
        is_far[a:b] = b == len(values) or moves[b] > gaps[a:b].min() / 2
    if not np.ptp(values[-2 * _WINDOW : -_WINDOW // 2]):  # a stuck sensor may have just come free
        is_far[-_WINDOW // 2 :] = False
    for signed in (values, -values):  # a logger's code for "no reading" may last long
        ordered = np.sort(signed)[len(values) // 4 :]
        is_gap = np.diff(ordered) > 5 * (ordered[:-1] - ordered[0]) + FAR * step
        if (is_gap := is_gap & (np.arange(len(is_gap)) > 0.4 * len(values))).any():
            is_far |= signed > ordered[is_gap.argmax()]
    result[read] = is_far
    return result
