"""The Fisher information of a plan, from the sensitivities of a Kalman filter's innovations.

The nominal filter is an extended one. Each of P − 1 perturbed filters has θ or the first state
moved a little, and takes the same readings with the nominal gains. Readings that are yet to come
are as the nominal filter predicts them. With innovations e of variance σ²,

    wₚ = (eₚ − e₀) / σ,      information[p, q] = Σ over steps and outputs of wₚ w_q

Each step is averaged over the noise samples. After the columns that `sensitivity_arrays` describes,
any further ones shift column 0's states, one each, for the Jacobians. The model has no dead time.

The steps are those of `filtering.kalman`. A bank from `filtering.nonlinear` would step sigma points
for every perturbation, which took 2.5 times as long on the tanks.
"""

from __future__ import annotations

import math

import numpy as np

from agents.planning.objectives.sensitivity_arrays import (
    FilterSettings,
    FilterTrace,
    FilterWork,
    place_filters,
    repeat_columns,
)
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, routine
from gym_taskexp.filtering.kalman import predict_covariance, update_covariance, update_mean
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.calls import advance, sense
from gym_taskexp.models.layout import set_schedule
from gym_taskexp.models.rollout import Batch
from gym_taskexp.numerics.small_matrices import copy_rows, fill


@inner_kernel
def filter_plans(
    batch: Batch,
    settings: FilterSettings,
    trace: FilterTrace,
    work: FilterWork,
    plans: Array,
    schedule: Array,
    readings: Array,
    predicts: bool,
    information: Array,
) -> None:
    """For each of `plans` (n × steps × du × (1 or P)), add to its `information`.

    Each step is a prediction, if `predicts`, and an update on `readings`. Those are empty for a
    plan, and a NaN among them is skipped. `trace` is left with the last plan's. The table
    `schedule` begins at the step of its first states.
    """
    filter_columns = settings.noise_samples.shape[1] * trace.states.shape[2]
    for index in range(len(plans)):
        for i in range(len(trace.covariance)):
            copy_rows(trace.start_covariance[i], trace.covariance[i], len(trace.covariance))
        for t in range(plans.shape[1]):
            place_filters(batch, trace.states[t], plans[index, t], settings.noise_samples, t > 0)
            set_schedule(batch.model, batch.points, schedule, t)
            if predicts:
                _place_shifted(batch.points, filter_columns, settings.state_shifts)
                advance(batch.model, batch.points, batch.theta, batch.work)
                set_schedule(batch.model, batch.points, schedule, t + 1)
            if predicts and settings.is_uncertain:
                _difference_step(batch.points, filter_columns, settings.state_shifts, work.jacobian)
                predict_covariance(
                    trace.covariance, work.jacobian, settings.noise_var, work.product
                )
            _place_shifted(batch.points, filter_columns, settings.state_shifts)
            sense(batch.model, batch.points, batch.theta, batch.work)
            _update_gains(batch.work, settings, trace, work, readings, t)
            _update_means(batch.work, settings, trace, work, readings, t)
            _average_samples(batch.points, work.corrections, trace.states[t + 1])
            _winsorise(trace.whitened[t])
            _add_information(trace.whitened[t], information[index])


@routine
def _place_shifted(points: Array, first: int, shifts: Array) -> None:
    for i in range(points.shape[1] - first):
        for row in range(len(points)):
            points[row, first + i] = points[row, 0]
        points[i, first + i] += shifts[i]


@routine
def _difference_step(points: Array, first: int, shifts: Array, jacobian: Array) -> None:
    """With no shifted columns the Jacobian stays zero, and no uncertainty outlasts a step."""
    for m in range(points.shape[1] - first):
        for i in range(len(jacobian)):
            jacobian[i, m, 0] = (points[i, first + m] - points[i, 0]) / shifts[m]


@routine
def _difference_output(
    outputs: Array, j: int, first: int, settings: FilterSettings, output_row: Array
) -> None:
    """c for output j. With no shifted columns, sensor j reads state j."""
    for m in range(len(output_row)):
        if outputs.shape[1] > first:
            change = shortest(outputs[j, first + m] - outputs[j, 0], settings.periods[j])
            output_row[m, 0] = change / settings.state_shifts[m]
        else:
            output_row[m, 0] = m == j


@routine
def _update_gains(
    outputs: Array,
    settings: FilterSettings,
    trace: FilterTrace,
    work: FilterWork,
    readings: Array,
    t: int,
) -> None:
    """Update the covariance on each output in turn, and record c, k and 1 / σ."""
    filter_columns = len(work.innovations)
    variance = work.variance
    for j in range(len(settings.sensor_var)):
        is_missing = len(readings) > 0 and math.isnan(readings[j])
        variance[0] = np.inf if is_missing else settings.sensor_var[j]
        if settings.is_uncertain:
            output_row = trace.output_rows[t, j]
            gain = trace.gains[t, j]
            _difference_output(outputs, j, filter_columns, settings, output_row)
            update_covariance(trace.covariance, output_row, variance, gain, work.cross_covariance)
        trace.inverse_deviations[t, j] = 1.0 / math.sqrt(variance[0])


@routine
def _update_means(
    outputs: Array,
    settings: FilterSettings,
    trace: FilterTrace,
    work: FilterWork,
    readings: Array,
    t: int,
) -> None:
    """Fill each column's correction to x, and step t's whitened differences."""
    columns = len(work.innovations)
    filters = trace.states.shape[2]
    samples = columns // filters
    innovations = work.innovations
    fill(work.corrections, 0.0)
    for j in range(len(settings.periods)):
        period = settings.periods[j]
        inverse_deviation = trace.inverse_deviations[t, j]
        for s in range(samples):
            nominal = outputs[j, s * filters]
            nominal_error = 0.0
            if len(readings) and inverse_deviation > 0:
                nominal_error = shortest(readings[j] - nominal, period)
            for k in range(s * filters, (s + 1) * filters):
                innovations[k] = nominal_error - shortest(outputs[j, k] - nominal, period)
        if settings.is_uncertain:
            repeat_columns(trace.output_rows[t, j], columns, work.output_row)
            repeat_columns(trace.gains[t, j], columns, work.gain)
            update_mean(work.corrections, work.output_row, work.gain, innovations)
        for s in range(samples):
            nominal = innovations[s * filters]
            for p in range(1, filters):
                difference = innovations[s * filters + p] - nominal
                trace.whitened[t, j, s, p - 1] = difference * inverse_deviation


@routine
def _average_samples(predicted: Array, corrections: Array, states: Array) -> None:
    state_dim, filters = states.shape
    samples = corrections.shape[1] // filters
    for i in range(state_dim):
        for p in range(filters):
            total = 0.0
            for s in range(samples):
                total += predicted[i, s * filters + p] + corrections[i, s * filters + p]
            states[i, p] = total / samples


@routine
def _winsorise(whitened: Array) -> None:
    """Cut the largest noise sample down to the next, or plans would put one on a singular point."""
    output_dim, samples, count = whitened.shape
    if samples <= 2:
        return
    top_sample = 0
    largest = 0.0
    second_largest = 0.0
    for s in range(samples):
        size = 0.0
        for j in range(output_dim):
            for p in range(count):
                size += whitened[j, s, p] ** 2
        second_largest = max(second_largest, min(size, largest))
        if size > largest:
            top_sample = s
            largest = size
    if largest > 0:
        for j in range(output_dim):
            for p in range(count):
                whitened[j, top_sample, p] *= math.sqrt(second_largest / largest)


@routine
def _add_information(whitened: Array, information: Array) -> None:
    output_dim, samples, count = whitened.shape
    for j in range(output_dim):
        for s in range(samples):
            row = whitened[j, s]
            for p in range(count):
                weight = row[p] / samples
                for q in range(count):
                    information[p, q] += weight * row[q]
