"""One sample of dx/dt = rates(x, u, θ), by Runge-Kutta steps that halve and double as needed.

All columns take the same substeps, so differences between them are smooth. The error of a substep
is h (k₄ − k₅) / 6, where k₅, the rate at its end, is the next one's k₁ and so costs nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.machine import copy_rows, take_input, unpack
from gym_taskexp.native import call, inner_kernel

# Of how far a state has moved. The estimate is of third order, and the true error a tenth of it.
_TOLERANCE = 1e-4
_ROUNDING = 1e-11
# That estimate misses a jump inside a substep, which the rates' second difference shows.
_BEND_WEIGHT = 0.02
_STABILITY = 2.78  # the longest stable substep, in time constants
_TICKS = 4096  # the shortest substeps in a sample
# No substep resolves a jump in the rates, such as dry friction's. At this length it is stepped
# over, if the error is within this share of the move, which an unstable substep's is not.
_JUMP_TICKS, _JUMP_SHARE = _TICKS // 64, 0.35


def integrated_step(count: int, p: Any, t: Any, stride: int, machine: int, w: Any) -> int:
    table, points, theta, work = unpack(count, p, t, stride, machine, w)
    dx, rates = table.states, table.function
    stage = work[table.results :]
    take_input(table, points, theta, stage)
    k1, k2, k3, k4, k5 = work[:dx], work[dx:], work[2 * dx :], work[3 * dx :], work[4 * dx :]
    first, errors = work[5 * dx :], work[6 * dx]
    copy_rows(points, first, dx)
    call(rates, stage, theta, 0, k1)
    done, ticks = 0, _TICKS
    while done < _TICKS:
        h = table.sample_time * ticks / _TICKS
        _move(points, k1, h / 2, stage, dx)
        call(rates, stage, theta, 0, k2)
        _move(points, k2, h / 2, stage, dx)
        call(rates, stage, theta, 0, k3)
        _move(points, k3, h, stage, dx)
        call(rates, stage, theta, 0, k4)
        for i in range(dx):
            for k in range(count):
                slope = k1[i, k] + 2.0 * (k2[i, k] + k3[i, k]) + k4[i, k]
                stage[i, k] = points[i, k] + h / 6 * slope
        call(rates, stage, theta, 0, k5)
        worst = _errors(work, stage, dx, h, ticks <= _JUMP_TICKS, errors)
        if worst > 1.0 and ticks > 1:
            ticks = max(ticks // (2 if worst < 16.0 else 4), 1)
            continue
        if worst > 1.0:
            _drop_unstable(work, stage, dx, errors)
        copy_rows(stage, points, dx)
        copy_rows(k5, k1, dx)
        done += ticks
        if worst < 0.1 and done % (2 * ticks) == 0:
            ticks *= 2
    return 0


@inner_kernel
def _move(points: Array, slopes: Array, h: float, out: Array, dx: int) -> None:
    for i in range(dx):
        for k in range(points.shape[1]):
            out[i, k] = points[i, k] + h * slopes[i, k]


@inner_kernel
def _errors(work: Array, end: Array, dx: int, h: float, may_jump: bool, errors: Array) -> float:
    """The largest error as a share of what is allowed. A column that is lost already has none."""
    count = len(errors)
    share = _JUMP_SHARE if may_jump else _TOLERANCE
    # A substep that leaves the equations' domain is retried shorter, but not for ever.
    undefined = 0.0 if may_jump else 16.0
    for k in range(count):
        errors[k] = 0.0
    for i in range(dx):
        k1, k2, k3, k4 = work[i], work[dx + i], work[2 * dx + i], work[3 * dx + i]
        k5, first, last = work[4 * dx + i], work[5 * dx + i], end[i]
        for k in range(count):
            move = h * max(abs(k1[k]), abs(k2[k]), abs(k3[k]))
            allowed = share * move + _TOLERANCE * abs(last[k] - first[k]) + _ROUNDING * abs(last[k])
            bend = _BEND_WEIGHT * abs(k1[k] - k2[k] - k3[k] + k4[k])
            error = h / 6 * (abs(k4[k] - k5[k]) + bend) / (allowed + 1e-300)
            error = error if error == error else (undefined if abs(k1[k]) < np.inf else 0.0)
            errors[k] = max(errors[k], error)
    worst = 0.0
    for k in range(count):
        worst = max(worst, errors[k])
    return worst


@inner_kernel
def _drop_unstable(work: Array, end: Array, dx: int, errors: Array) -> None:
    """Where even the shortest substep is too long for a decaying state, there is no answer."""
    for k in range(len(errors)):
        for i in range(dx):
            before, after = work[i, k], work[dx + i, k]
            if errors[k] > 1.0 and (after - before) * before < -_STABILITY / 2 * before * before:
                for j in range(dx):
                    end[j, k] = work[4 * dx + j, k] = math.nan
