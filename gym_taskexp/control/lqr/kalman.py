"""A linear system's Kalman filter.

An episode's gains are known before any reading is, unless one goes missing or the system changes.
From then on, `filter_step` carries the covariance itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel
from gym_taskexp.control.linear.controllers import LawStep
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace
from gym_taskexp.filtering.kalman import predict_covariance, update_covariance, update_mean
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import diagonal, transposed

# So that Σ stays invertible, an exact sensor is given this share of the largest variance so far of
# what it reads.
_LEAST_SENSOR_SHARE = 1e-10


class FilterModel(NamedTuple):
    """A system, its noise and its start, all on s. If it `reads_exactly`, y is x itself."""

    system: StateSpace
    noise_var: Array
    sensor_var: Array
    start_mean: Array
    start_covariance: Array
    reads_exactly: bool


def filter_model(linearisation: Linearisation, model: Model) -> FilterModel:
    task = linearisation.task
    coordinates = linearisation.coordinates
    return FilterModel(
        system=linearisation.system,
        noise_var=np.pad(model.noise_var, (0, len(coordinates.start_mean) - task.state_dim)),
        sensor_var=model.sensor_var + np.zeros(task.output_dim),
        start_mean=coordinates.start_mean,
        start_covariance=coordinates.start_covariance,
        reads_exactly=task.dynamics.is_state_measured,
    )


class KalmanGains(NamedTuple):
    """The filter of s at each step.

    gains: L = P Cᵀ Σ⁻¹.
    covariances: P, before the reading, and also after the last step.
    innovation_covariances, innovation_precisions: Σ = C P Cᵀ + R, and Σ⁻¹.
    """

    gains: Array
    covariances: Array
    innovation_covariances: Array
    innovation_precisions: Array


def kalman_gains(model: FilterModel, steps: int) -> KalmanGains:
    """The gains are NaN if the covariance overflows."""
    _, dy, size = model.system.sensor.shape
    result = KalmanGains(
        gains=np.zeros((steps, size, dy)),
        covariances=np.zeros((steps + 1, size, size)),
        innovation_covariances=np.zeros((steps, dy, dy)),
        innovation_precisions=np.zeros((steps, dy, dy)),
    )
    if model.reads_exactly and not model.noise_var[dy:].any():  # nothing is left to estimate
        result.covariances[0] = model.start_covariance
        result.covariances[1:] = np.diag(model.noise_var)
        result.innovation_covariances[:] = result.covariances[:-1, :dy, :dy]
    elif model.start_covariance.any() or model.noise_var.any():
        _fill_by_recursion(result, model)
    if model.reads_exactly:  # the readings stand, even where the model expects no noise
        result.gains[:, :dy] = np.eye(dy)
    return result


def filter_step(
    model: FilterModel, step: LawStep, covariance: Array, innovations: Array
) -> tuple[Array, Array]:
    """Take in some rigs' innovations (dy × rigs), which are NaN where a reading is missing.

    `covariance` is P without the row of the 1 (n × n × (rigs or 1)). Return the change in the
    estimates, and P at the next step.
    """
    dy, rigs = innovations.shape
    size = len(covariance)
    is_read = ~np.isnan(innovations)
    innovations = np.where(is_read, innovations, 0.0)
    sensors = step.sensor[:, :size, None] * is_read[:, None]
    # Where nothing is read, or nothing is unknown, any variance gives no gain.
    floors = _LEAST_SENSOR_SHARE * (sensors**2 * covariance.diagonal().T).sum(axis=1)
    sensor_vars = np.maximum(model.sensor_var[:, None], floors)
    sensor_vars[sensor_vars <= 0] = 1.0

    def for_each_rig(array: Array) -> Array:
        return np.repeat(array[..., None], rigs, axis=-1)

    next_covariance = np.empty((size, size, rigs))
    next_covariance[:] = covariance
    correction = np.zeros((size, rigs))
    _update_and_predict(
        for_each_rig(step.dynamics[:, :size]),
        np.ascontiguousarray(sensors),
        for_each_rig(model.noise_var[:size]),
        np.ascontiguousarray(sensor_vars),
        np.array(innovations, order="C"),
        next_covariance,
        correction,
        _FilterWork.of_size(size, rigs),
    )
    if model.reads_exactly:
        np.copyto(correction[:dy], innovations, where=is_read)
    return correction, next_covariance


def _fill_by_recursion(result: KalmanGains, model: FilterModel) -> None:
    dynamics, sensor = model.system
    steps, size, _ = result.gains.shape
    sensor_vars = np.tile(model.sensor_var, (steps, 1))
    _covariance_recursion(
        _one_filter(dynamics[:, :, :size]),
        _one_filter(sensor),
        _one_filter(model.noise_var),
        _one_filter(model.start_covariance),
        _FilterWork.of_size(size, 1),
        sensor_vars,
        result.covariances,
    )
    cross_covariances = result.covariances[:-1] @ transposed(sensor)
    result.innovation_covariances[:] = sensor @ cross_covariances
    diagonal(result.innovation_covariances)[:] += sensor_vars
    if not np.isfinite(result.innovation_covariances).all():
        result.gains[:] = np.nan
        return
    # An exact reading of what is known exactly has no gain, whatever stands in for its variance.
    invertible = result.innovation_covariances.copy()
    diagonal(invertible)[:] += sensor_vars == 0
    result.innovation_precisions[:] = np.linalg.inv(invertible)
    result.gains[:] = cross_covariances @ result.innovation_precisions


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
    def of_size(cls, size: int, filters: int) -> _FilterWork:
        return cls(
            largest_variances=np.zeros(size),
            variance=np.empty(filters),
            gain=np.empty((size, filters)),
            cross_covariance=np.empty((size, filters)),
            product=np.empty((size, size, filters)),
        )


@inner_kernel
def _covariance_recursion(
    transitions: Array,
    sensors: Array,
    noise_var: Array,
    covariance: Array,
    work: _FilterWork,
    sensor_vars: Array,
    covariances: Array,
) -> None:
    """Fill `covariances` (H + 1 of them) with P, and raise `sensor_vars` (H × dy) to a floor."""
    size = len(covariance)
    for h in range(len(covariances)):
        for i in range(size):
            work.largest_variances[i] = max(work.largest_variances[i], covariance[i, i, 0])
            for k in range(size):
                covariances[h, i, k] = covariance[i, k, 0]
        if h == len(sensor_vars):
            return
        sensor = sensors[min(h, len(sensors) - 1)]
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
        transition = transitions[min(h, len(transitions) - 1)]
        predict_covariance(covariance, transition, noise_var, work.product)


@inner_kernel
def _update_and_predict(
    transition: Array,
    sensor: Array,
    noise_var: Array,
    sensor_vars: Array,
    innovations: Array,
    covariance: Array,
    correction: Array,
    work: _FilterWork,
) -> None:
    for j in range(len(sensor)):
        update_covariance(covariance, sensor[j], sensor_vars[j], work.gain, work.cross_covariance)
        update_mean(correction, sensor[j], work.gain, innovations[j])
    predict_covariance(covariance, transition, noise_var, work.product)
