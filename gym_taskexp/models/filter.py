"""An extended Kalman filter, run in *lanes*: at some values, and with each of those moved a little.

The differences between lanes give the likelihood's gradient and Fisher information in one pass.
Lanes are the last axis of every array, so that loops vectorise. In the model's points, column
b · lanes + l is lane l with state b − 1 moved, for the Jacobians, or unmoved if b = 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.machine import advance, copy_rows, sense
from gym_taskexp.native import inner_kernel


class Lanes(NamedTuple):
    """A filter's state, its settings, and room to work in. `make_lanes` gives the shapes."""

    mean: Array
    covariance: Array
    noise_var: Array
    sensor_var: Array
    theta: Array
    points: Array
    work: Array
    shifts: Array
    jacobian: Array
    product: Array
    vectors: Array
    innovation: Array


def make_lanes(
    states: int, outputs: int, parameters: int, rows: int, work: int, lanes: int, blocks: int
) -> Lanes:
    """`blocks` is 1 + states, or 1 where no doubt about the state outlasts a step."""
    columns = lanes * blocks
    return Lanes(
        mean=np.zeros((states, lanes)),
        covariance=np.zeros((states, states, lanes)),
        noise_var=np.zeros((states, lanes)),
        sensor_var=np.zeros((outputs, lanes)),
        theta=np.zeros((parameters, columns)),
        points=np.zeros((rows, columns)),
        work=np.zeros((work, columns)),
        shifts=np.ones(states),
        jacobian=np.zeros((states, states, lanes)),
        product=np.zeros((states, states, lanes)),
        vectors=np.zeros((4, states, lanes)),
        innovation=np.zeros((2, outputs, lanes)),
    )


@inner_kernel
def update(machine: int, f: Lanes, scales: Array, periods: Array, readings: Array) -> bool:
    """Take in one row of readings, one at a time; NaN skips one. False if the sensor has no value.

    Leaves in `f.innovation` each reading's error and its variance, given the readings before it.
    """
    dx, lanes = f.mean.shape
    _spread(f, scales)
    sense(machine, f.points, f.theta, f.work)
    if not _mend(f.work, len(readings), lanes):
        return False
    slope, pull, correction = f.vectors[0], f.vectors[1], f.vectors[2]
    has_jacobian = f.points.shape[1] > lanes
    for i in range(dx):
        for k in range(lanes):
            correction[i, k] = 0.0
    for j in range(len(readings)):
        if math.isnan(readings[j]):
            continue
        error, variance, output = f.innovation[0, j], f.innovation[1, j], f.work[j]
        for k in range(lanes):
            error[k], variance[k] = readings[j] - output[k], f.sensor_var[j, k]
        if periods[j] > 0:
            for k in range(lanes):
                error[k] -= periods[j] * np.rint(error[k] / periods[j])
        if not has_jacobian:  # so either the covariance is zero, or the sensor reads state j
            if j < dx and f.covariance[j, j, 0] > 0:
                for k in range(lanes):
                    variance[k] += f.covariance[j, j, k]
                    correction[j, k] = f.covariance[j, j, k] / variance[k] * error[k]
            continue
        for i in range(dx):
            moved, inverse = output[(i + 1) * lanes :], 1.0 / f.shifts[i]
            for k in range(lanes):
                slope[i, k], pull[i, k] = (moved[k] - output[k]) * inverse, 0.0
        for i in range(dx):
            for m in range(dx):
                for k in range(lanes):
                    pull[i, k] += f.covariance[i, m, k] * slope[m, k]
            for k in range(lanes):
                variance[k] += slope[i, k] * pull[i, k]
                error[k] -= slope[i, k] * correction[i, k]
        for k in range(lanes):
            variance[k] = max(variance[k], f.sensor_var[j, k])  # rounding can dip below
        for i in range(dx):
            gain = slope[i]
            for k in range(lanes):
                gain[k] = pull[i, k] / variance[k]
                correction[i, k] += gain[k] * error[k]
            for m in range(dx):
                for k in range(lanes):
                    f.covariance[i, m, k] -= gain[k] * pull[m, k]
    for i in range(dx):
        for k in range(lanes):
            f.mean[i, k] += correction[i, k]
    return True


@inner_kernel
def predict(machine: int, f: Lanes, scales: Array) -> bool:
    """Step with the inputs in `f.points`. False if the model has no value: the state is held."""
    dx, lanes = f.mean.shape
    _spread(f, scales)
    advance(machine, f.points, f.theta, f.work)
    has_value, has_jacobian = _mend(f.points, dx, lanes), f.points.shape[1] > lanes
    if has_value:
        copy_rows(f.points, f.mean, dx)
    if has_value and has_jacobian:
        for i in range(dx):
            for m in range(dx):
                moved, inverse = f.points[i, (m + 1) * lanes :], 1.0 / f.shifts[m]
                for k in range(lanes):
                    f.jacobian[i, m, k] = (moved[k] - f.mean[i, k]) * inverse
        _times_transposed(f.jacobian, f.covariance, f.product, False)
        _times_transposed(f.product, f.jacobian, f.covariance, True)
    for i in range(dx):
        for k in range(lanes):
            kept = f.covariance[i, i, k] if has_jacobian else 0.0
            f.covariance[i, i, k] = max(kept, 0.0) + f.noise_var[i, k]
    return has_value


@inner_kernel
def _spread(f: Lanes, scales: Array) -> None:
    """Fill the points' states from the lanes' means."""
    dx, lanes = f.mean.shape
    for i in range(dx):
        f.shifts[i] = 1e-4 * scales[i] + 1e-6 * abs(f.mean[i, 0])
        for block in range(f.points.shape[1] // lanes):
            row, shift = f.points[i, block * lanes :], f.shifts[i] if block == i + 1 else 0.0
            for k in range(lanes):
                row[k] = f.mean[i, k] + shift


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


@inner_kernel
def _times_transposed(left: Array, right: Array, out: Array, is_symmetric: bool) -> None:
    """out = left rightᵀ, in each lane."""
    size, _, lanes = out.shape
    for i in range(size):
        for j in range(i + 1 if is_symmetric else size):
            total = out[i, j]
            for k in range(lanes):
                total[k] = 0.0
            for m in range(size):
                for k in range(lanes):
                    total[k] += left[i, m, k] * right[j, m, k]
            if is_symmetric:
                for k in range(lanes):
                    out[j, i, k] = total[k]
