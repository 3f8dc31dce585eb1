"""Signals that met a limit: inputs beyond their bounds, and sensors that are clipped or stuck."""

from __future__ import annotations

import itertools
import math

import numpy as np

from agents.diagnostics.case import Case, Finding, Mask, advantage, quantiles, stretches
from agents.diagnostics.places import ROBUST
from gym_taskexp.checks import Array

_SLACK = 0.01  # of an input's range, for a read-back that is noisy or rounded
_CHANCE = 1e-4
_SHORTEST, _LEAST_ROWS, _AROUND = 5, 30, 20
_FIX = f"leave those readings out with {ROBUST}"


def beyond_bounds(case: Case) -> Finding | None:
    low, high, _ = case.task.limits
    inside = case.task.limits.clip(case.inputs)
    span = np.where(np.isfinite(high - low), high - low, np.ptp(inside, axis=0))
    is_beyond = (np.abs(case.inputs - inside) > _SLACK * span) & case.is_applied[:, None]
    if not is_beyond.any():
        return None
    what = " and ".join(
        f"{case.task.input_names[j]} is beyond its bounds [{low[j]:g}, {high[j]:g}] "
        f"on {is_beyond[:, j].sum():,} rows, from {u.min():.4g} to {u.max():.4g}"
        for j, u in enumerate(case.inputs.T)
        if is_beyond[:, j].any()
    )
    where = f"{what} (first at {case.places(np.flatnonzero(is_beyond.any(axis=1))[:1])})"
    clipped = case.changed(inputs=inside)
    if advantage(case.errors, clipped.errors, case.noise() / 10) > 3:
        return Finding(case, f"{where}, and the rig followed it there: widen Task(bounds=...)")
    return Finding(
        clipped,
        f"{where}, which the fit takes as applied: if the actuator clipped it, clip the log or "
        f"use {ROBUST}, and if not, widen Task(bounds=...)",
        f"clipped the inputs: {where}",
    )


def dead_sensors(case: Case) -> str | None:
    counts = np.sum(~np.isnan(case.outputs), axis=0)
    is_dead = (case.resolution == 0) & (counts >= _LEAST_ROWS)
    if not (is_dead.any() and np.ptp(case.inputs, axis=0).any()):
        return None
    values = quantiles(case.outputs, 0.5)
    what = " and ".join(
        f"{case.task.output_names[j]} is stuck at {values[j]:.6g}" for j in np.flatnonzero(is_dead)
    )
    fix = "check the sensor and its column, drive the rig harder, or take it out of the task"
    return f"{what} throughout {case.sources}, though the inputs move: {fix}"


def clipped_sensors(case: Case) -> Finding | None:
    """Readings that pile up at their highest or lowest value, where the model expects more."""
    marks, said = np.zeros(case.outputs.shape, dtype=bool), []
    for j in np.flatnonzero(case.task.dynamics.periods == 0).tolist():
        y = case.outputs[:, j]
        levels, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        for side, name in ((-1, "lowest"), (1, "highest")) if len(levels) > 5 else ():
            limit, (pile, *others) = levels[::-side][0], counts[::-side][:4]
            least = max(_SHORTEST, 3 * max(others) + 2)
            if pile < least or (is_at := (y == limit) & ~_rests(case, j)).sum() < least:
                continue
            is_fine = _repeats(case, j)[y != limit].mean() < 0.5
            beyond = side * (_expected(case, j, is_at) - limit)[is_at]
            if np.sum(beyond > _bar(case, j, is_at, is_fine, 0.25)) >= 2:
                marks[:, j] |= is_at
                said.append(
                    f"{case.task.output_names[j]} is clipped at {limit:.6g}, its {name} value, on "
                    f"{is_at.sum():,} rows (first at {case.places(np.flatnonzero(is_at)[:1])})"
                )
    if not said:
        return None
    what = " and ".join(said)
    fix = f"keep the rig within the sensor's range and off its stops, or {_FIX}"
    return Finding(case.without(marks), f"{what}: {fix}", f"left out readings: {what}")


def stuck_sensors(case: Case) -> Finding | None:
    """A value that is held for longer than chance allows, while the model expects it to move."""
    marks = np.zeros(case.outputs.shape, dtype=bool)
    for j, y in enumerate(case.outputs.T):
        read = np.flatnonzero(~np.isnan(y))
        repeats, is_resting = _repeats(case, j)[read], _rests(case, j)
        held, spells = stretches(repeats), []
        usual = sum(b - a for a, b in held if b - a < _SHORTEST - 1) / max(len(read), 1)
        # Even on a moving signal, a coarse sensor repeats itself at each turn.
        usual = max(usual, min(case.resolution[j] / (2 * case.noise()[j]), 0.7)) if held else 0
        for a, b in held:
            if b - a >= _SHORTEST - 1 and not is_resting[read[b - 1]]:
                around = np.append(repeats[max(a - _AROUND, 0) : a], repeats[b : b + _AROUND])
                rate = max((around.sum() + 0.5) / (len(around) + 1), usual)
                if (b - a) * math.log(rate) < math.log(_CHANCE / len(read)):
                    spells.append((read[a:b], rate < 0.25))
        if not spells:
            continue
        is_held = np.isin(np.arange(len(y)), np.concatenate([rows for rows, _ in spells]))
        drift = np.abs(case.gaps(_expected(case, j, is_held)[:, None])[:, j])
        # Zero is where a speed or a flow may truly rest, without its usual noise.
        coarse, at_zero, fine = (
            _bar(case, j, is_held, *how) for how in ((False, 4.0), (True, 4.0), (True, 0.25))
        )
        for rows, is_fine in spells:
            bar = coarse if not is_fine else fine if y[rows[0]] else at_zero
            marks[rows, j] = (drift[rows] > bar).any()
    if not marks.any():
        return None
    what = " and ".join(
        f"{name} is stuck at {case.outputs[own, j][0]:.6g}"
        + " and other values" * bool(np.ptp(case.outputs[own, j]))
        + f" ({case.places(np.flatnonzero(own))})"
        for j, (name, own) in enumerate(zip(case.task.output_names, marks.T, strict=True))
        if own.any()
    )
    warning = f"{what}, where the model expects it to move: check the sensor, or {_FIX}"
    return Finding(case.without(marks), warning, f"left out readings: {what}")


def _repeats(case: Case, j: int) -> Mask:
    read, result = np.flatnonzero(~np.isnan(case.outputs[:, j])), np.zeros(len(case.steps), bool)
    result[read[1:]] = (np.diff(case.outputs[read, j]) == 0) & (np.diff(case.run_of[read]) == 0)
    return result


def _rests(case: Case, j: int) -> Mask:
    """The opening of each run, until the output first moves, if it sets off and does not jump."""
    result = np.zeros(len(case.steps), dtype=bool)
    for a, b in itertools.pairwise(case.edges):
        read = a + np.flatnonzero(~np.isnan(case.outputs[a:b, j]))
        moves = np.abs(np.diff(case.outputs[read, j]))
        if moves.any():
            first = int((moves > 0).argmax())
            later = moves[first + 1 : first + _AROUND].max(initial=case.resolution[j])
            is_driven = np.ptp(case.inputs[a : max(read[first] - 1, a + 1)], axis=0).any()
            is_early = first < _AROUND or not is_driven or later < 3 * case.resolution[j]
            result[a : read[first] + 1] = is_early and not (is_driven and moves[first] > 3 * later)
        else:
            result[a:b] = not np.ptp(case.inputs[a:b], axis=0).any()
    return result


def _expected(case: Case, j: int, rows: Mask) -> Array:
    """What the model makes of output `j` when it is not shown those rows of it."""
    hidden = rows[:, None] & (np.arange(case.task.output_dim) == j)
    return case.without(hidden).judged_by(case).expected[:, j]


def _bar(case: Case, j: int, rows: Mask, is_fine: bool, deviations: float) -> float:
    """How far the model must stray. A coarse sensor holds its value by nature, so it gets room."""
    if is_fine:
        return max(deviations * float(case.noise()[j]), float(case.resolution[j]))
    strays = np.abs(case.gaps(case.prediction.free_run))[~rows]
    return float(max(4 * case.resolution[j], 4 * case.noise()[j], 3 * quantiles(strays, 0.5)[j]))
