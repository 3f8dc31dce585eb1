"""A Kalman filter for nonlinear models, run in *lanes*: at some values, and with each moved a bit.

The differences between lanes give the likelihood's gradient and Fisher information in one pass.
Lanes are the last axis of every array, so that loops vectorise.

It is the extended filter with slopes and bends taken across the state's uncertainty (Nørgaard's
divided differences), since a tangent misleads at dry friction or an overflow. On a linear model it
is the plain Kalman filter. The model's points are in blocks of one column a lane: the mean, then
the mean plus each column of the covariance's root, then minus each.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.compiled import advance, sense
from gym_taskexp.numerics.small_matrices import copy_rows

_REACH = math.sqrt(3)  # standard deviations, which matches a Gaussian's fourth moment
# The least doubt about a state, as shares of its scale and its value, so that slopes are defined.
_OF_SCALE, _OF_VALUE = 1e-6, 1e-9


class Lanes(NamedTuple):
    """A filter's state, its settings, and room to work in. `make_lanes` gives the shapes."""

    mean: Array
    covariance: Array
    noise_var: Array
    sensor_var: Array
    theta: Array
    innovation: Array
    scales: Array
    periods: Array
    state_periods: Array
    points: Array
    work: Array
    root: Array
    slopes: Array
    vectors: Array


def make_lanes(dynamics: Dynamics, scales: Array, lanes: int, is_uncertain: bool = True) -> Lanes:
    """Not `is_uncertain` is faster, where there is no noise or each state is read exactly."""
    compiled = dynamics.compiled
    dx, dy = compiled.layout.state_dim, compiled.output_dim
    columns = lanes * (1 + 2 * dx * is_uncertain)
    return Lanes(
        mean=np.zeros((dx, lanes)),
        covariance=np.zeros((dx, dx, lanes)),
        noise_var=np.zeros((dx, lanes)),
        sensor_var=np.zeros((dy, lanes)),
        theta=np.zeros((compiled.parameter_rows, columns)),
        innovation=np.zeros((2, dy, lanes)),
        scales=scales,
        periods=dynamics.periods,
        state_periods=dynamics.state_periods,
        points=np.zeros((compiled.layout.rows, columns)),
        work=np.zeros((compiled.work_rows, columns)),
        root=np.zeros((dx, dx, lanes)),
        slopes=np.zeros((dx, dx, lanes)),
        vectors=np.zeros((4, dx, lanes)),
    )


@inner_kernel
def update(compiled: Handle, f: Lanes, readings: Array) -> bool:
    """Take in one row of readings, one at a time; NaN skips one. False if the sensor has no value.

    Leaves in `f.innovation` each reading's error and its variance, given the readings before it,
    and in the first columns of `f.work` the predicted outputs.
    """
    dx, lanes = f.mean.shape
    _spread(f)
    sense(compiled, f.points, f.theta, f.work)
    if not _mend(f.work, len(readings), lanes):
        return False
    slope, pull, correction = f.vectors[0], f.vectors[1], f.vectors[2]
    for i in range(dx):
        for k in range(lanes):
            correction[i, k] = 0.0
    for j in range(len(readings)):
        error, variance, output = f.innovation[0, j], f.innovation[1, j], f.work[j]
        for k in range(lanes):
            variance[k] = f.sensor_var[j, k]
        if len(output) > lanes:
            _differences(output, f.periods[j], slope, variance)
        for k in range(lanes):
            error[k] = shortest(readings[j] - output[k], f.periods[j])
        if math.isnan(readings[j]):
            continue
        if len(output) > lanes:
            _condition(f, slope, pull, correction, error, variance)
        elif j < dx and f.covariance[j, j, 0] > 0:  # so the sensor reads state j
            for k in range(lanes):
                variance[k] += f.covariance[j, j, k]
                correction[j, k] = f.covariance[j, j, k] / variance[k] * error[k]
    for i in range(dx):
        for k in range(lanes):
            f.mean[i, k] += correction[i, k]
    return True


@inner_kernel
def predict(compiled: Handle, f: Lanes) -> bool:
    """Step with the inputs in `f.points`. False if the model has no value: the state is held."""
    dx, lanes = f.mean.shape
    _spread(f)
    advance(compiled, f.points, f.theta, f.work)
    has_value, is_uncertain = _mend(f.points, dx, lanes), f.points.shape[1] > lanes
    added = f.vectors[0]
    copy_rows(f.noise_var, added, dx)
    for i in range(dx if has_value and is_uncertain else 0):
        _differences(f.points[i], f.state_periods[i], f.slopes[i], added[i])
        for j in range(i + 1):
            total = f.covariance[i, j]
            for k in range(lanes):
                total[k] = 0.0
            for m in range(dx):
                for k in range(lanes):
                    total[k] += f.slopes[i, m, k] * f.slopes[j, m, k]
            for k in range(lanes):
                f.covariance[j, i, k] = total[k]
    if has_value:
        copy_rows(f.points, f.mean, dx)
    for i in range(dx):
        for k in range(lanes):
            f.covariance[i, i, k] = added[i, k] + (f.covariance[i, i, k] if is_uncertain else 0.0)
    return has_value


@inner_kernel
def _condition(
    f: Lanes, slope: Array, pull: Array, correction: Array, error: Array, variance: Array
) -> None:
    """On one reading, whose `slope` along the root's columns becomes one along the states."""
    dx, lanes = f.mean.shape
    noise = f.vectors[3, 0]
    for i in range(dx - 1, -1, -1):
        for m in range(i + 1, dx):
            for k in range(lanes):
                slope[i, k] -= slope[m, k] * f.root[m, i, k]
        for k in range(lanes):
            slope[i, k], pull[i, k], noise[k] = slope[i, k] / f.root[i, i, k], 0.0, variance[k]
    for i in range(dx):
        for m in range(dx):
            for k in range(lanes):
                pull[i, k] += f.covariance[i, m, k] * slope[m, k]
        for k in range(lanes):
            variance[k] += slope[i, k] * pull[i, k]
            error[k] -= slope[i, k] * correction[i, k]
    for k in range(lanes):
        variance[k] = max(variance[k], noise[k])  # rounding can dip below
    for i in range(dx):
        gain = slope[i]
        for k in range(lanes):
            gain[k] = pull[i, k] / variance[k]
            correction[i, k] += gain[k] * error[k]
        for m in range(dx):
            for k in range(lanes):
                f.covariance[i, m, k] -= gain[k] * pull[m, k]


@inner_kernel
def _spread(f: Lanes) -> None:
    """Fill the points' states from the lanes' means and the Cholesky roots of their covariances."""
    dx, lanes = f.mean.shape
    for i in range(dx):
        for k in range(lanes):
            f.points[i, k] = f.mean[i, k]
        least = (_OF_SCALE * f.scales[i] + _OF_VALUE * abs(f.mean[i, 0])) ** 2
        for j in range(dx if f.points.shape[1] > lanes else 0):
            entry = f.root[i, j]
            for k in range(lanes):
                entry[k] = f.covariance[i, j, k] if j <= i else 0.0
            for m in range(j if j <= i else 0):
                for k in range(lanes):
                    entry[k] -= f.root[i, m, k] * f.root[j, m, k]
            for k in range(lanes if j <= i else 0):
                entry[k] = math.sqrt(max(entry[k], least)) if j == i else entry[k] / f.root[j, j, k]
            above, below = f.points[i, (1 + j) * lanes :], f.points[i, (1 + dx + j) * lanes :]
            for k in range(lanes):
                above[k], below[k] = (
                    f.mean[i, k] + _REACH * entry[k],
                    f.mean[i, k] - _REACH * entry[k],
                )


@inner_kernel
def _differences(values: Array, period: float, slopes: Array, variance: Array) -> None:
    """The slopes of `values` along the root's columns. Their bends add to its mean and variance."""
    dx, lanes = slopes.shape
    for m in range(dx):
        above, below = values[(1 + m) * lanes :], values[(1 + dx + m) * lanes :]
        for k in range(lanes):
            rise, fall = (
                shortest(above[k] - values[k], period),
                shortest(below[k] - values[k], period),
            )
            slopes[m, k], above[k] = (rise - fall) / (2 * _REACH), (rise + fall) / (2 * _REACH**2)
    for m in range(dx):
        bend = values[(1 + m) * lanes :]
        for k in range(lanes):
            values[k] += bend[k]
            variance[k] += 2 * bend[k] ** 2


@inner_kernel
def _mend(values: Array, rows: int, lanes: int) -> bool:
    """Give a moved column that is not finite its unmoved one's values. False if column 0 is not."""
    broken = 0
    for i in range(rows):
        for k in range(values.shape[1]):
            broken += not abs(values[i, k]) < 1e150
    for k in range(values.shape[1] if broken else 0):
        for i in range(rows):
            if not abs(values[i, k]) < 1e150:
                if k == 0:
                    return False
                values[i, k] = values[i, k % lanes if k >= lanes else 0]
    return True
