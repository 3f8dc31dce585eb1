"""The gains of a linear system's Kalman filter, which are known before any reading is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel
from gym_taskexp.control.linear.state_space import Linearisation
from gym_taskexp.filtering.kalman import predict_covariance, update_covariance
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import diagonal

# So that Σ stays invertible, an exact sensor is given this share of the largest variance so far of
# what it reads.
_LEAST_SENSOR_SHARE = 1e-10


class KalmanGains(NamedTuple):
    """The filter of s = [full state, 1] at each step.

    gains: L = P Cᵀ Σ⁻¹.
    covariances: P, before the reading.
    innovation_covariances, innovation_precisions: Σ = C P Cᵀ + R, and Σ⁻¹.
    """

    gains: Array
    covariances: Array
    innovation_covariances: Array
    innovation_precisions: Array


def kalman_gains(linearisation: Linearisation, model: Model) -> KalmanGains:
    """The gains are NaN if the covariance overflows."""
    task = linearisation.task
    dynamics, sensor = linearisation.system
    dy, size = sensor.shape
    start_covariance = linearisation.coordinates.start_covariance
    noise_var = np.pad(model.noise_var, (0, size - task.state_dim))
    result = KalmanGains(
        gains=np.zeros((task.horizon, size, dy)),
        covariances=np.zeros((task.horizon, size, size)),
        innovation_covariances=np.zeros((task.horizon, dy, dy)),
        innovation_precisions=np.zeros((task.horizon, dy, dy)),
    )
    if task.dynamics.is_state_measured:  # the readings stand, even where the model expects no noise
        result.gains[:] = np.eye(size, dy)
        result.innovation_covariances[0] = start_covariance[:dy, :dy]
        result.innovation_covariances[1:] = np.diag(model.noise_var)
        return result
    if not (start_covariance.any() or noise_var.any()):
        return result

    sensor_vars = np.tile(model.sensor_var + np.zeros(dy), (task.horizon, 1))
    _covariance_recursion(
        _one_filter(dynamics[:, :size]),
        _one_filter(sensor),
        _one_filter(noise_var),
        _one_filter(start_covariance),
        _FilterWork.of_size(size),
        sensor_vars,
        result.covariances,
    )
    cross_covariances = result.covariances @ sensor.T
    result.innovation_covariances[:] = sensor @ cross_covariances
    diagonal(result.innovation_covariances)[:] += sensor_vars
    if not np.isfinite(result.innovation_covariances).all():
        result.gains[:] = np.nan
        return result
    # An exact reading of what is known exactly has no gain, whatever stands in for its variance.
    invertible = result.innovation_covariances.copy()
    diagonal(invertible)[:] += sensor_vars == 0
    result.innovation_precisions[:] = np.linalg.inv(invertible)
    result.gains[:] = cross_covariances @ result.innovation_precisions
    return result


def _one_filter(array: Array) -> Array:
    """A copy with the last axis over filters that the library's Kalman steps take."""
    return np.array(array[..., None], dtype=float, order="C")


class _FilterWork(NamedTuple):
    largest_variances: Array
    variance: Array
    gain: Array
    cross_covariance: Array
    product: Array

    @classmethod
    def of_size(cls, size: int) -> _FilterWork:
        return cls(
            largest_variances=np.zeros(size),
            variance=np.empty(1),
            gain=np.empty((size, 1)),
            cross_covariance=np.empty((size, 1)),
            product=np.empty((size, size, 1)),
        )


@inner_kernel
def _covariance_recursion(
    transition: Array,
    sensor: Array,
    noise_var: Array,
    covariance: Array,
    work: _FilterWork,
    sensor_vars: Array,
    covariances: Array,
) -> None:
    """Fill `covariances` (H × n × n) with P, and raise `sensor_vars` (H × dy) to their floor."""
    size = len(covariance)
    for h in range(len(covariances)):
        for i in range(size):
            work.largest_variances[i] = max(work.largest_variances[i], covariance[i, i, 0])
            for k in range(size):
                covariances[h, i, k] = covariance[i, k, 0]
        for j in range(len(sensor)):
            floor = 0.0
            for i in range(size):
                floor += _LEAST_SENSOR_SHARE * sensor[j, i, 0] ** 2 * work.largest_variances[i]
            sensor_vars[h, j] = max(sensor_vars[h, j], floor)
            if sensor_vars[h, j] > 0:
                work.variance[0] = sensor_vars[h, j]
                update_covariance(
                    covariance, sensor[j], work.variance, work.gain, work.cross_covariance
                )
        predict_covariance(covariance, transition, noise_var, work.product)
