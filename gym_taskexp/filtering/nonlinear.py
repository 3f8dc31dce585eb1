"""The nonlinear Kalman filter: a second-order divided-difference filter.

Each step linearises the model across the state's uncertainty (`sigma_points`), and then takes the
linear filter's step (`kalman`). An extended filter's tangent would mislead at dry friction or an
overflow. On a linear model, this is the plain Kalman filter.

A *bank* is K such filters that see the same readings. The first is the nominal one, and the others
may have perturbed parameters, from which `forward_pass` takes the likelihood's derivatives. A
filter's state has n entries: x, and then any parameters that it estimates along with x.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel, routine
from gym_taskexp.filtering.kalman import predict_from_root, update_covariance, update_mean
from gym_taskexp.filtering.sigma_points import (
    cholesky_root,
    divided_differences,
    place_sigma_points,
    replace_undefined,
    slopes_along_states,
)
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.calls import advance, sense
from gym_taskexp.numerics.small_matrices import add_rows, copy_rows, fill

_NO_PARAMETERS = np.zeros(0, dtype=np.int64)


class FilterBank(NamedTuple):
    """The filters are the last axis of each array, unless it has a column for each sigma point."""

    # The estimate.
    mean: Array  # n × K
    covariance: Array  # n × n × K
    # The model.
    theta: Array  # parameters × sigma points
    noise_var: Array  # n × K
    sensor_var: Array  # dy × K
    estimated: Array  # the indices in θ of the parameters that follow x in the state
    bounds: Array  # the low and the high of each of those
    scales: Array  # n, the size of a change that matters
    output_periods: Array
    state_periods: Array
    # What `update` leaves, each dy × K.
    predictions: Array  # from earlier rows alone
    innovations: Array  # given the row's earlier readings too
    innovation_var: Array
    # Room to work in. The caller keeps the inputs in `points` up to date.
    points: Array
    work: Array
    root: Array  # n × n × K
    slopes: Array  # n × n × K
    gain: Array  # n × K, as are the rest
    cross_covariance: Array
    correction: Array
    added_var: Array


def new_bank(
    dynamics: Dynamics,
    scales: Array,
    filters: int,
    is_uncertain: bool = True,
    estimated: Array = _NO_PARAMETERS,
) -> FilterBank:
    """A bank of zeros, for the caller to fill.

    Without `is_uncertain` there are no sigma points but the means. That is faster, and is right
    where there is no noise, or where each state is read exactly.
    """
    model = dynamics.compiled
    size = model.layout.state_dim + len(estimated)
    if len(scales) != size or (len(estimated) and not is_uncertain):
        raise ValueError(f"a filter of {size} states needs as many scales, and sigma points")
    columns = filters * (1 + 2 * size) if is_uncertain else filters
    return FilterBank(
        mean=np.zeros((size, filters)),
        covariance=np.zeros((size, size, filters)),
        theta=np.zeros((model.parameter_rows, columns)),
        noise_var=np.zeros((size, filters)),
        sensor_var=np.zeros((model.output_dim, filters)),
        estimated=np.array(estimated, dtype=np.int64),
        bounds=np.column_stack([dynamics.low[estimated], dynamics.high[estimated]]),
        scales=np.array(scales, dtype=float),
        output_periods=dynamics.periods,
        state_periods=dynamics.state_periods,
        predictions=np.zeros((model.output_dim, filters)),
        innovations=np.zeros((model.output_dim, filters)),
        innovation_var=np.zeros((model.output_dim, filters)),
        points=np.zeros((model.layout.rows, columns)),
        work=np.zeros((model.work_rows, columns)),
        root=np.zeros((size, size, filters)),
        slopes=np.zeros((size, size, filters)),
        gain=np.zeros((size, filters)),
        cross_covariance=np.zeros((size, filters)),
        correction=np.zeros((size, filters)),
        added_var=np.zeros((size, filters)),
    )


@inner_kernel
def predict(model: Handle, bank: FilterBank) -> bool:
    """Step with the inputs in `bank.points`:  x̄ ← E f(x, u),  P ← cov f(x, u) + diag(q).

    Returns False if the model has no value there. The mean is then held, and only q is added.
    """
    size, filters = bank.mean.shape
    dx = model[0].state_dim
    has_sigma_points = bank.points.shape[1] > filters
    _place_points(bank, dx)
    advance(model, bank.points, bank.theta, bank.work)
    has_value = replace_undefined(bank.points, dx, filters)

    if has_value and has_sigma_points:
        copy_rows(bank.noise_var, bank.added_var, size)
        for i in range(dx):
            period = bank.state_periods[i]
            divided_differences(
                bank.points[i], period, bank.slopes[i], bank.mean[i], bank.added_var[i]
            )
        for i in range(dx, size):  # a parameter stays as it is
            copy_rows(bank.root[i], bank.slopes[i], size)
        predict_from_root(bank.covariance, bank.slopes, bank.added_var)
        return True

    if has_value:
        copy_rows(bank.points, bank.mean, dx)
    for i in range(size):
        for k in range(filters):
            earlier_var = bank.covariance[i, i, k] if has_sigma_points else 0.0
            bank.covariance[i, i, k] = earlier_var + bank.noise_var[i, k]
    return has_value


@inner_kernel
def update(model: Handle, bank: FilterBank, readings: Array) -> bool:
    """Condition on one row of `readings`, one at a time. A NaN is skipped.

    Returns False, and changes nothing, if the sensor has no value at the mean.
    """
    size, filters = bank.mean.shape
    dx = model[0].state_dim
    has_sigma_points = bank.points.shape[1] > filters
    _place_points(bank, dx)
    sense(model, bank.points, bank.theta, bank.work)
    outputs = bank.work
    if not replace_undefined(outputs, len(readings), filters):
        return False

    copy_rows(outputs, bank.predictions, len(readings))
    copy_rows(bank.sensor_var, bank.innovation_var, len(readings))
    fill(bank.correction, 0.0)
    output_row = bank.slopes[0]
    for j in range(len(readings)):
        period = bank.output_periods[j]
        prediction = bank.predictions[j]
        innovation = bank.innovations[j]
        variance = bank.innovation_var[j]
        if has_sigma_points:
            divided_differences(outputs[j], period, output_row, prediction, variance)
        for k in range(filters):
            innovation[k] = shortest(readings[j] - prediction[k], period)
        if math.isnan(readings[j]):
            continue
        if has_sigma_points:
            slopes_along_states(bank.root, output_row)
            update_covariance(
                bank.covariance, output_row, variance, bank.gain, bank.cross_covariance
            )
            update_mean(bank.correction, output_row, bank.gain, innovation)
        elif j < size and bank.covariance[j, j, 0] > 0:
            # Noise without sigma points: so sensor j reads state j, and P is diagonal.
            for k in range(filters):
                variance[k] += bank.covariance[j, j, k]
                bank.correction[j, k] = bank.covariance[j, j, k] / variance[k] * innovation[k]
    add_rows(bank.correction, bank.mean)
    return True


@routine
def _place_points(bank: FilterBank, dx: int) -> None:
    """Put the sigma points' states in `points`, and their estimated parameters in `theta`."""
    if bank.points.shape[1] == bank.mean.shape[1]:
        copy_rows(bank.mean, bank.points, dx)
        return
    cholesky_root(bank.covariance, bank.mean, bank.scales, bank.root)
    for i in range(dx):
        place_sigma_points(bank.mean[i], bank.root[i], bank.points[i])
    for i in range(len(bank.estimated)):
        values = bank.theta[bank.estimated[i]]
        place_sigma_points(bank.mean[dx + i], bank.root[dx + i], values)
        for k in range(len(values)):  # the equations may have no value beyond the bounds
            values[k] = min(max(values[k], bank.bounds[i, 0]), bank.bounds[i, 1])
