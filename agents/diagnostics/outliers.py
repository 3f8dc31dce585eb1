"""Single readings and inputs that show as large errors among small ones."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.special import bdtrc

from agents.diagnostics.case import Case, Finding, Mask, quantiles, stretches
from agents.diagnostics.places import Outlier
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import part

FAR = 6.0  # standard deviations: Gaussian noise gets there once in 500 million readings
NEIGHBOURHOOD = 21
_ROUNDS, _CLOSE, _MOST_TOGETHER = 12, 3, 3


def outliers(case: Case) -> Finding | None:
    readings, inputs = np.zeros(case.outputs.shape, bool), np.zeros(case.inputs.shape, bool)
    now, scale = case, _scale(case)
    for _ in range(_ROUNDS):
        if not (found := _first_surprises(now, scale)).any():
            break
        calm, glitches = _blame_inputs(now, found, scale)
        inputs |= glitches
        readings |= found & ~glitches.any()
        now = (calm if glitches.any() else now.without(found)).judged_by(case)
    # A crowd of surprises is a stretch in which the model fails, and no fault of the log.
    rows = np.flatnonzero(readings.any(axis=1))
    for crowd in np.split(rows, 1 + np.flatnonzero(np.diff(rows) > _CLOSE)):
        readings[crowd] &= len(crowd) <= _MOST_TOGETHER
    mended = case.without(readings := unsystematic(case, readings))
    return finding(case, cut(mended, inputs) if inputs.any() else mended, readings, inputs)


def unsystematic(case: Case, readings: Mask) -> Mask:
    """Less plausible readings that keep following an input's steps, which are the rig's doing."""
    has_stepped = (np.diff(case.inputs, axis=0, prepend=np.nan) != 0).any(axis=1) | (
        case.steps == 0
    )
    is_after = (
        np.convolve(has_stepped, np.ones(math.ceil(case.delays.max()) + 4))[: len(readings)] > 0
    )
    others = np.where(readings, np.nan, case.outputs)
    beyond = np.maximum(quantiles(others, 0) - case.outputs, case.outputs - quantiles(others, 1))
    is_plausible = readings & (beyond < case.spread / 2)
    count = (is_plausible & is_after[:, None]).sum()
    if count and bdtrc(count - 1, is_plausible.sum(), is_after.mean()) < 1e-3:
        return readings & ~(is_plausible & is_after[:, None])
    return readings


def _scale(case: Case) -> Array:
    """The noise, or twice that where its tail is heavy, so that large errors are its nature."""
    noise = case.noise()
    sizes = np.abs(case.errors) / noise
    is_spoilt = ndimage.maximum_filter1d((sizes > FAR).any(axis=1), NEIGHBOURHOOD)
    large, read = (sizes[~is_spoilt] > 3.5).sum(axis=0), (sizes[~is_spoilt] >= 0).sum(axis=0)
    return np.where(large > 2 + 0.003 * read, 2 * noise, noise)


def _first_surprises(case: Case, noise: Array) -> Mask:
    """Large errors among small ones. A bad reading spoils the next few too: they wait a round."""
    sizes = np.nan_to_num(np.abs(case.errors)) / noise
    is_large = sizes > FAR
    for j in np.flatnonzero(is_large.any(axis=0)):
        read = ~np.isnan(case.errors[:, j])
        around = ndimage.median_filter(sizes[read, j], NEIGHBOURHOOD, mode="mirror")
        is_large[read, j] &= sizes[read, j] > FAR * around
    found, rows = np.zeros_like(is_large), np.flatnonzero(is_large.any(axis=1))
    rows = rows[np.diff(rows, prepend=-NEIGHBOURHOOD) > NEIGHBOURHOOD // 2]
    if case.task.dynamics.is_state_measured:  # the error after a bad reading may be the larger
        is_late = (sizes[rows - 1].max(axis=1) > FAR - 2) & (case.steps[rows] > 0)
        rows, is_large = rows - is_late, sizes > FAR - 2
    found[rows, (sizes * is_large)[rows].argmax(axis=1)] = True
    return found


def _blame_inputs(case: Case, surprises: Mask, noise: Array) -> tuple[Case, Mask]:
    """One-row blips in a steady input without which a surprise is none, and the case so mended."""
    u, reach = case.inputs, math.ceil(case.delays.max()) + 4
    before, after = np.roll(u, 1, axis=0), np.roll(u, -1, axis=0)
    blips = (np.abs(u - before) > 10 * np.abs(after - before)) & (case.steps > 0)[:, None]
    rows = np.flatnonzero(surprises.any(axis=1))
    blips &= (_just_before(rows, reach, len(u)) & case.is_applied)[:, None]
    if blips.any():
        calm = case.changed(inputs=np.where(blips, before, u)).judged_by(case)
        is_usual = np.nan_to_num(np.abs(calm.errors) / noise).max(axis=1) <= FAR - 2
        is_explained = is_usual[rows] & is_usual[np.minimum(rows + 1, len(u) - 1)]
        blips &= _just_before(rows[is_explained], reach, len(u))[:, None]
    return (case.changed(inputs=np.where(blips, before, u)) if blips.any() else case), blips


def _just_before(rows: Array, reach: int, count: int) -> Mask:
    result = np.zeros(count, dtype=bool)
    result[(rows[:, None] - np.arange(1, reach + 1)).clip(0)] = True
    return result


def cut(case: Case, inputs: Mask) -> Case:
    """An unknown input splits its run. Under a dead time, it acts on the next piece's opening."""
    pieces, lead = [], case.task.dynamics.delays.longest
    for a, b in stretches(case.is_applied & ~inputs.any(axis=1)):
        piece = part(case.runs[case.run_of[a]], case.steps[a], case.steps[a] + b - a)
        is_unknown = (np.arange(b - a + 1) < lead) & (case.steps[a] > 0)
        pieces.append(replace(piece, states=np.where(is_unknown[:, None], np.nan, piece.states)))
    return case.with_runs([piece for piece in pieces if not np.isnan(piece.states).all()])


def finding(case: Case, mended: Case, readings: Mask, inputs: Mask) -> Finding | None:
    names, values = (
        (*case.task.output_names, *case.task.input_names),
        np.hstack([case.outputs, case.inputs]),
    )
    marked = np.argwhere(np.hstack([readings, inputs]))
    found = tuple(Outlier(case.place(row), names[j], values[row, j]) for row, j in marked)
    return Finding(mended, outliers=found) if found else None
