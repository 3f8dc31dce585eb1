"""The filter's pass over many runs, which sums the likelihood and its derivatives.

Each run has a row of *values*: [θ, noise variances, sensor variances, first state, earlier input].
Lane l + 1 has the value at `varied[l]` moved by `steps[run, l]`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel
from gym_taskexp.filtering.affine import predict_affine, tabulate
from gym_taskexp.filtering.nonlinear import Lanes, predict, update


class Record(NamedTuple):
    """Runs end to end: run r has the rows from `edges[r]` to `edges[r + 1]`.

    A first state has the variances `start_var[r]` or, where those are NaN, one step's noise.
    """

    outputs: Array
    inputs: Array
    edges: Array
    start_var: Array


class Terms(NamedTuple):
    """The negative log-likelihood, less its constant, with derivatives for whole steps of lanes.

    The first lanes are shared by all runs, and the others are each run's own.

    cost, lost: for each run. `lost` counts the rows at which the model had no value.
    gradient: runs × lanes.
    shared: the Fisher information among the shared lanes, summed over runs.
    own: runs × own lanes × all lanes.
    """

    cost: Array
    lost: Array
    gradient: Array
    shared: Array
    own: Array


class Track(NamedTuple):
    """What the unmoved lane did at each row, if these have rows.

    `errors` and `variances` are the innovations', and `predictions` are from earlier rows alone.
    """

    predictions: Array
    errors: Array
    variances: Array
    states: Array
    state_var: Array


@inner_kernel
def filter_runs(
    compiled: Handle,
    f: Lanes,
    record: Record,
    values: Array,
    varied: Array,
    steps: Array,
    terms: Terms,
    track: Track,
    scratch: Array,
    table: Array,
) -> None:
    """`scratch` is square, and two wider than `varied`. `table` has rows if the model is affine."""
    dx, du, count, shared = len(f.mean), record.inputs.shape[1], len(varied), len(terms.shared)
    for run in range(len(values)):
        _begin(f, values[run], varied, steps[run], record.start_var[run], du)
        if len(table):
            tabulate(compiled, f, table)
        for a in range(count):
            for b in range(count):
                scratch[a, b] = 0.0
        last = record.edges[run + 1] - 1
        for row in range(record.edges[run], last + 1):
            for i in range(du):
                for k in range(f.points.shape[1]):
                    f.points[dx + i, k] = record.inputs[row, i]
            readings = record.outputs[row]
            if update(compiled, f, readings):
                terms.cost[run] += _weigh(f.innovation, readings, terms.gradient[run], scratch)
                if len(track.states):
                    _note(f, readings, track, row)
            else:
                terms.cost[run] = np.inf
            if row < last and len(table):
                terms.lost[run] += not predict_affine(f, table, record.inputs[row])
            elif row < last:
                terms.lost[run] += not predict(compiled, f)
            if not (terms.cost[run] < np.inf or len(track.states)):
                return
        for a in range(count):
            for b in range(count):
                if a >= shared:
                    terms.own[run, a - shared, b] = scratch[a, b]
                elif b < shared:
                    terms.shared[a, b] += scratch[a, b]


@inner_kernel
def _begin(f: Lanes, values: Array, varied: Array, steps: Array, start_var: Array, du: int) -> None:
    dx, lanes = f.mean.shape
    size, dy = len(f.theta), len(f.sensor_var)
    for column in range(f.points.shape[1]):
        lane = column % lanes
        for index in range(len(values)):
            value, i = values[index], index - size
            if lane and varied[lane - 1] == index:
                value += steps[lane - 1]
            if i < 0:
                f.theta[index, column] = value
            elif i < dx:
                f.noise_var[i, lane] = value
            elif i < dx + dy:
                f.sensor_var[i - dx, lane] = value
            elif i < 2 * dx + dy:
                f.mean[i - dx - dy, lane] = value
            else:
                for row in range(i - dx - dy + du, len(f.points), du):
                    f.points[row, column] = value
    for i in range(dx):
        for k in range(lanes):
            for j in range(dx):
                f.covariance[i, j, k] = 0.0
            f.covariance[i, i, k] = f.noise_var[i, k] if math.isnan(start_var[i]) else start_var[i]


@inner_kernel
def _weigh(innovation: Array, readings: Array, gradient: Array, scratch: Array) -> float:
    """One row's cost. Adds its gradient, and its information to `scratch`."""
    count, cost = len(gradient), 0.0
    shift, swell = scratch[count], scratch[count + 1]
    for j in range(len(readings)):
        if math.isnan(readings[j]):
            continue
        errors, variances = innovation[0, j], innovation[1, j]
        inverse = 1.0 / math.sqrt(variances[0])
        z = errors[0] * inverse
        cost += 0.5 * z * z - math.log(inverse)
        for a in range(count):
            shift[a] = (errors[a + 1] - errors[0]) * inverse
            swell[a] = (variances[a + 1] - variances[0]) * inverse * inverse
            gradient[a] += z * shift[a] + 0.5 * swell[a] * (1.0 - z * z)
        for a in range(count):
            row, first, second = scratch[a], shift[a], 0.5 * swell[a]
            if first != 0.0 or second != 0.0:
                for b in range(count):
                    row[b] += first * shift[b] + second * swell[b]
    return cost


@inner_kernel
def _note(f: Lanes, readings: Array, track: Track, row: int) -> None:
    for j in range(len(readings)):
        track.predictions[row, j] = f.work[j, 0]
        if not math.isnan(readings[j]):
            track.errors[row, j], track.variances[row, j] = (
                f.innovation[0, j, 0],
                f.innovation[1, j, 0],
            )
    for i in range(len(f.mean)):
        track.states[row, i], track.state_var[row, i] = f.mean[i, 0], f.covariance[i, i, 0]
