"""The sensitivities of a filter's predictions along a plan, one lane for each parameter.

Lane 0 follows the model's mean path. Each other lane has θ or the first state moved a little, and
filters lane 0's outputs with lane 0's gains. Its whitened innovations are then a column of
Σ^(−1/2) S. A step is averaged over `offsets` of the state, which stand in for its noise: column
b · lanes + l is lane l at offset b. Any further columns move column 0's states, for the gains.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.compiled import advance, sense
from gym_taskexp.numerics.small_matrices import copy_rows


class Columns(NamedTuple):
    """The arguments of one call of a machine without dead time."""

    compiled: Handle
    points: Array
    theta: Array
    work: Array


class Setting(NamedTuple):
    """`shifts` are for differences in each state and input. `scratch` is 3 × n × max(n, lanes)."""

    offsets: Array
    noise_var: Array
    sensor_var: Array
    periods: Array
    shifts: Array
    high: Array
    scratch: Array


class Course(NamedTuple):
    """What the lanes did, from `states[0]` (dx × lanes) and the filter's `covariances[0]` there.

    covariances: the first, and the latest.
    whitened: steps × dy × offsets × (lanes − 1).
    updates: steps × dy × [the reading's slope in x, its gain, 1 / its innovation's deviation].
    """

    states: Array
    covariances: Array
    whitened: Array
    updates: Array


@inner_kernel
def follow(
    c: Columns, s: Setting, course: Course, plans: Array, readings: Array, moves: bool, out: Array
) -> None:
    """For each of `plans` (n × steps × du × (1 or lanes)), add the lanes' information to `out`.

    Each step advances, if `moves`, and takes `readings`. A NaN among them is skipped, and if
    there are none, all are as the model expects. `course` is left with the last plan's.
    """
    used, covariance = s.offsets.shape[1] * course.states.shape[2], course.covariances[1]
    for index in range(len(plans)):
        copy_rows(course.covariances[0], covariance, len(covariance))
        for t in range(plans.shape[1]):
            place(c.points, np.intp(0), course.states[t], plans[index, t], s.offsets, t > 0)
            if moves:
                _fan_out(c.points, used, s.shifts)
                advance(c.compiled, c.points, c.theta, c.work)
                _predict_covariance(c.points, used, s, covariance)
            _fan_out(c.points, used, s.shifts)
            sense(c.compiled, c.points, c.theta, c.work)
            _update_covariance(c.work, used, s, covariance, readings, course.updates[t])
            _correct(c, s, course.updates[t], readings, course.whitened[t], course.states[t + 1])
            _trim(course.whitened[t])
            _add_information(course.whitened[t], out[index])


@inner_kernel
def _trim(whitened: Array) -> None:
    """Cut the most telling offset down to the next, or plans would put one on a singular point."""
    outputs, blur, count = whitened.shape
    top, most, next_most = 0, 0.0, 0.0
    for b in range(blur if blur > 2 else 0):
        size = 0.0
        for j in range(outputs):
            for k in range(count):
                size += whitened[j, b, k] ** 2
        if size > most:
            top, most, next_most = b, size, most
        else:
            next_most = max(next_most, size)
    for j in range(outputs if most > 0 else 0):
        for k in range(count):
            whitened[j, top, k] *= math.sqrt(next_most / most)


@inner_kernel
def _add_information(whitened: Array, out: Array) -> None:
    outputs, blur, count = whitened.shape
    for j in range(outputs):
        for b in range(blur):
            row = whitened[j, b]
            for a in range(count):
                weight = row[a] / blur
                for k in range(count):
                    out[a, k] += weight * row[k]


@inner_kernel
def place(
    points: Array, first: int, states: Array, acting: Array, offsets: Array, is_blurred: bool
) -> None:
    """Fill the columns from `first` on with every lane at every offset."""
    dx, lanes = states.shape
    for row in range(len(points)):  # the rows after the inputs hold them for the sensor
        source = states[row] if row < dx else acting[(row - dx) % len(acting)]
        for b in range(offsets.shape[1]):
            offset = offsets[row, b] if is_blurred and row < dx else 0.0
            target = points[row, first + b * lanes :]
            for k in range(lanes):
                target[k] = source[min(k, len(source) - 1)] + offset


@inner_kernel
def _fan_out(points: Array, used: int, shifts: Array) -> None:
    for m in range(points.shape[1] - used):
        for row in range(len(points)):
            points[row, used + m] = points[row, 0]
        points[m, used + m] += shifts[m]


@inner_kernel
def _predict_covariance(points: Array, used: int, s: Setting, covariance: Array) -> None:
    """With no columns for a Jacobian, no doubt about the state outlasts a step."""
    dx, known, jacobian, product = (
        len(covariance),
        points.shape[1] - used,
        s.scratch[0],
        s.scratch[1],
    )
    for i in range(known):
        for m in range(dx):
            jacobian[i, m] = (points[i, used + m] - points[i, 0]) / s.shifts[m]
        for j in range(dx):
            total = 0.0
            for m in range(dx):
                total += jacobian[i, m] * covariance[m, j]
            product[i, j] = total
    for i in range(dx):
        for j in range(i + 1):
            total = 0.0
            for m in range(known):
                total += product[i, m] * jacobian[j, m]
            covariance[i, j] = covariance[j, i] = total
        covariance[i, i] = max(covariance[i, i], 0.0) + s.noise_var[i]


@inner_kernel
def _update_covariance(
    outputs: Array, used: int, s: Setting, covariance: Array, readings: Array, updates: Array
) -> None:
    dx, pull = len(covariance), s.scratch[0, 0]
    for j in range(len(updates)):
        update, variance = updates[j], 0.0
        for m in range(dx):
            update[m] = m == j
            if outputs.shape[1] > used:
                update[m] = (
                    shortest(outputs[j, used + m] - outputs[j, 0], s.periods[j]) / s.shifts[m]
                )
        for i in range(dx):
            pull[i] = 0.0
            for m in range(dx):
                pull[i] += covariance[i, m] * update[m]
            variance += update[i] * pull[i]
        is_missing = len(readings) > 0 and math.isnan(readings[j])
        variance = np.inf if is_missing else max(variance, 0.0) + s.sensor_var[j]
        update[2 * dx] = 1.0 / math.sqrt(variance)
        for i in range(dx):
            update[dx + i] = pull[i] / variance
            for m in range(dx):
                covariance[i, m] -= update[dx + i] * pull[m]


@inner_kernel
def _correct(
    c: Columns, s: Setting, updates: Array, readings: Array, whitened: Array, states: Array
) -> None:
    dx, lanes = states.shape
    blur, correction, errors = s.offsets.shape[1], s.scratch[0], s.scratch[1, 0]
    for b in range(blur):
        for i in range(dx):
            for k in range(lanes):
                correction[i, k] = 0.0
        for j in range(len(updates)):
            outputs, update, period = c.work[j, b * lanes :], updates[j], s.periods[j]
            surprise = shortest(readings[j] - outputs[0], period) if len(readings) else 0.0
            surprise = surprise if update[2 * dx] > 0 else 0.0
            for k in range(lanes):
                errors[k] = surprise - shortest(outputs[k] - outputs[0], period)
            for i in range(dx):
                if update[i] != 0.0:
                    for k in range(lanes):
                        errors[k] -= update[i] * correction[i, k]
            for i in range(dx):
                if update[dx + i] != 0.0:
                    for k in range(lanes):
                        correction[i, k] += update[dx + i] * errors[k]
            for k in range(1, lanes):
                whitened[j, b, k - 1] = (errors[k] - errors[0]) * update[2 * dx]
        for i in range(dx):
            moved = c.points[i, b * lanes :]
            for k in range(lanes):
                states[i, k] = (states[i, k] if b else 0.0) + (moved[k] + correction[i, k]) / blur
