"""One sample of dx/dt = rates(x, u, θ), by Runge-Kutta substeps that halve and double as needed.

A substep of length h is the classical fourth-order one:

    k₁ = f(x),   k₂ = f(x + h k₁ / 2),   k₃ = f(x + h k₂ / 2),   k₄ = f(x + h k₃),
    x ← x + h (k₁ + 2 k₂ + 2 k₃ + k₄) / 6.

Its error is about h (k₄ − k₅) / 6, where k₅, the rate at its end, is the next one's k₁ and so costs
nothing. All columns take the same substeps, so that differences between them are smooth.

Stiff equations, and a jump in the rates, defeat even short substeps. `stiff` takes those columns.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import call, inlined, routine
from gym_taskexp.models.layout import driving_rows, interval_row, ramp_rows
from gym_taskexp.models.steps import begin_step, room_for_arguments
from gym_taskexp.models.stiff.sample import stiff_step
from gym_taskexp.numerics.small_matrices import copy_rows, fill

# The rows of `work` that the integrator needs, for each state.
WORK_ROWS_PER_STATE = 8

# Of how far a state has moved. The estimate is of third order, and the true error a tenth of it.
_TOLERANCE = 1e-4
_ROUNDING = 1e-11
# That estimate misses a jump inside a substep, which the rates' second difference shows.
_CURVATURE_WEIGHT = 0.02
# The largest jump that a substep may step over, as a share of the rate.
_LARGEST_JUMP = 0.02
_SMOOTH_CURVATURE = 0.2  # of the rates' change over a substep, which is no sign of a jump
_TICKS = 64  # the shortest substeps in a sample
# One of those may err by this share of its move, as it must for a state that sets off from rest.
# The sample's whole move then decides whether that matters.
_LOOSE_TOLERANCE = 0.35
# Errors, as multiples of what is allowed, at which a substep is quartered and doubled.
_LARGE_ERROR = 16.0
_SMALL_ERROR = 0.1


class _Stages(NamedTuple):
    """The rates k₁ to k₅ and the sample's first state, each dx × n, and each column's error."""

    k1: Array
    k2: Array
    k3: Array
    k4: Array
    k5: Array
    first_state: Array
    loose_errors: Array  # the largest errors of the shortest substeps, dx × n
    errors: Array
    first_drive: Array  # [u, d] as they act at the sample's start, if they ramp


@routine
def integrated_step(model: Any, points: Array, theta: Array, work: Array) -> None:
    stages = _stages_in(work, model.state_dim)
    trial = room_for_arguments(model, work)
    _begin_sample(model, points, theta, stages, trial)
    if not _cross_explicitly(model, points, theta, stages, trial):
        drives = stages.first_drive if model.has_ramps else driving_rows(model, trial)
        stiff_step(model, points, theta, stages.first_state, drives)


@routine
def midpoint_step(model: Any, points: Array, theta: Array, work: Array) -> None:
    """x ← x + h k₂ over the whole sample. It is for a caller that has found that close enough."""
    stages = _stages_in(work, model.state_dim)
    trial = room_for_arguments(model, work)
    _begin_sample(model, points, theta, stages, trial)
    _follow_ramps(model, points, stages.first_drive, 0.5, trial)
    _move(points, stages.k1, model.sample_time / 2, trial)
    _rates(model, points, trial, theta, stages.k2)
    _move(points, stages.k2, model.sample_time, trial)
    copy_rows(trial, points, model.state_dim)


@routine
def _begin_sample(model: Any, points: Array, theta: Array, stages: _Stages, trial: Array) -> None:
    """Keep the first state and drive, and take k₁."""
    dx = model.state_dim
    begin_step(model, points, theta, trial)
    copy_rows(points, stages.first_state, dx)
    if model.has_ramps:
        copy_rows(driving_rows(model, trial), stages.first_drive, model.argument_rows - dx)
    _rates(model, points, trial, theta, stages.k1)


@inlined
def _cross_explicitly(
    model: Any, points: Array, theta: Array, stages: _Stages, trial: Array
) -> bool:
    """False if even the shortest substeps are too long for some columns, which are left NaN."""
    done = 0
    ticks = _TICKS
    has_loose_errors = False
    dropped = 0
    while done < _TICKS:
        if ticks == 1 and not has_loose_errors:
            fill(stages.loose_errors, 0.0)
            has_loose_errors = True
        h = model.sample_time * ticks / _TICKS
        _try_substep(model, points, theta, done / _TICKS, ticks / _TICKS, stages, trial)
        error = _largest_error(stages, trial, h, ticks == 1)
        if error > 1.0 and ticks > 1:
            ticks = max(ticks // (2 if error < _LARGE_ERROR else 4), 1)
            continue
        if error > 1.0:
            dropped += _drop_failures(stages, trial)
            if dropped == points.shape[1]:
                fill(points[: model.state_dim], math.nan)
                return False
        copy_rows(trial, points, model.state_dim)
        copy_rows(stages.k5, stages.k1, model.state_dim)
        done += ticks
        if error < _SMALL_ERROR and done % (2 * ticks) == 0:
            ticks *= 2
    if has_loose_errors:
        _weigh_loose_errors(stages, points)
        dropped += _drop_failures(stages, points)
    return not dropped


@inlined
def _stages_in(work: Array, dx: int) -> _Stages:
    return _Stages(
        k1=work[:dx],
        k2=work[dx : 2 * dx],
        k3=work[2 * dx : 3 * dx],
        k4=work[3 * dx : 4 * dx],
        k5=work[4 * dx : 5 * dx],
        first_state=work[5 * dx : 6 * dx],
        loose_errors=work[6 * dx : 7 * dx],
        errors=work[7 * dx],
        first_drive=work[8 * dx :],
    )


@routine
def _try_substep(
    model: Any,
    points: Array,
    theta: Array,
    start: float,
    length: float,
    stages: _Stages,
    trial: Array,
) -> None:
    """Leave the state after the substep in `trial`, and the rates k₂ to k₅ in `stages`.

    `start` and `length` are shares of the sample.
    """
    k1, k2, k3, k4, k5, _, _, _, first_drive = stages
    h = model.sample_time * length
    _follow_ramps(model, points, first_drive, start + length / 2, trial)
    _move(points, k1, h / 2, trial)
    _rates(model, points, trial, theta, k2)
    _move(points, k2, h / 2, trial)
    _rates(model, points, trial, theta, k3)
    _follow_ramps(model, points, first_drive, start + length, trial)
    _move(points, k3, h, trial)
    _rates(model, points, trial, theta, k4)
    for i in range(len(k1)):
        for k in range(points.shape[1]):
            rate = k1[i, k] + 2.0 * (k2[i, k] + k3[i, k]) + k4[i, k]
            trial[i, k] = points[i, k] + h / 6 * rate
    _rates(model, points, trial, theta, k5)


@routine
def _rates(model: Any, points: Array, arguments: Array, theta: Array, out: Array) -> None:
    """A step of another length is one of the usual length, with time running faster."""
    call(model.function, arguments, theta, 0, out)
    if model.has_interval:
        interval = interval_row(model, points)
        for i in range(len(out)):
            for k in range(len(interval)):
                out[i, k] *= interval[k]


@routine
def _follow_ramps(model: Any, points: Array, first: Array, share: float, trial: Array) -> None:
    """Set u and d in `trial` to their values when `share` of the sample has passed."""
    if model.has_ramps:
        ramps = ramp_rows(model, points)
        drive = driving_rows(model, trial)
        for i in range(len(ramps)):
            for k in range(points.shape[1]):
                drive[i, k] = first[i, k] + share * ramps[i, k]


@routine
def _move(points: Array, rates: Array, h: float, out: Array) -> None:
    for i in range(len(rates)):
        for k in range(points.shape[1]):
            out[i, k] = points[i, k] + h * rates[i, k]


@routine
def _largest_error(stages: _Stages, end: Array, h: float, is_shortest: bool) -> float:
    """As a multiple of what is allowed. A column that is lost already has none."""
    k1, k2, k3, k4, k5, first_state, loose_errors, errors, _ = stages
    tolerance = _LOOSE_TOLERANCE if is_shortest else _TOLERANCE
    for k in range(len(errors)):
        errors[k] = 0.0
    for i in range(len(k1)):
        for k in range(len(errors)):
            move = h * max(abs(k1[i, k]), abs(k2[i, k]), abs(k3[i, k]))
            moved_so_far = abs(end[i, k] - first_state[i, k])
            slack = _TOLERANCE * moved_so_far + _ROUNDING * abs(end[i, k]) + 1e-300
            curvature = abs(k1[i, k] - k2[i, k] - k3[i, k] + k4[i, k])
            estimate = h / 6 * (abs(k4[i, k] - k5[i, k]) + _CURVATURE_WEIGHT * curvature)
            error = estimate / (tolerance * move + slack)
            jump = h * _jump(k1[i, k], k2[i, k], k3[i, k], k4[i, k])
            if math.isnan(error):  # it has left the equations' domain, and is retried shorter
                error = _LARGE_ERROR if abs(k1[i, k]) < np.inf else 0.0
            elif is_shortest:
                loose_errors[i, k] = max(loose_errors[i, k], estimate, jump)
            elif jump > _LARGEST_JUMP * move + slack:
                error = _LARGE_ERROR
            errors[k] = max(errors[k], error)
    largest = 0.0
    for k in range(len(errors)):
        largest = max(largest, errors[k])
    return largest


@routine
def _weigh_loose_errors(stages: _Stages, end: Array) -> None:
    """Give a column a large error if its loose ones matter beside the whole sample's move."""
    for k in range(end.shape[1]):
        stages.errors[k] = 0.0
        for i in range(len(stages.loose_errors)):
            moved = abs(end[i, k] - stages.first_state[i, k])
            if stages.loose_errors[i, k] > _TOLERANCE * moved + _ROUNDING * abs(end[i, k]):
                stages.errors[k] = _LARGE_ERROR


@routine
def _drop_failures(stages: _Stages, end: Array) -> int:
    """Make NaN of the columns whose error is too large, and count them."""
    count = 0
    for k in range(end.shape[1]):
        if stages.errors[k] > 1.0:
            count += 1
            for i in range(len(stages.k5)):
                end[i, k] = stages.k5[i, k] = math.nan
    return count


@routine
def _jump(k1: float, k2: float, k3: float, k4: float) -> float:
    """The size of a jump among a rate's four values. They alternate if friction holds the state."""
    single = abs(k1 - k2 - k3 + k4) - _SMOOTH_CURVATURE * abs(k4 - k1)
    alternating = abs(k3 - k2) - abs(k3 - k1) - abs(k4 - k2)
    return max(single, alternating)
