"""The linear Kalman filter's two steps, which every filter in the library is built from.

    predict:   P ← F P Fᵀ + diag(q)
    update:    s = c P cᵀ + r,   k = P cᵀ / s,   x ← x + k e,   P ← P − k (P cᵀ)ᵀ

Readings are taken one at a time, so s is a number and nothing is inverted. Each routine works in
place on K filters at once. They are the last axis of every array, so that the loops vectorise. A
lone filter has K = 1.
"""

from __future__ import annotations

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.numerics.small_matrices import add_dot_products, fill


@routine
def predict_covariance(covariance: Array, jacobian: Array, noise_var: Array, work: Array) -> None:
    """P ← F P Fᵀ + diag(q).

    P and `work` are n × n × K, and q is n × K. F is the first n columns of `jacobian`.
    """
    multiply_each(jacobian, covariance, work)
    _transpose(work)
    multiply_each(jacobian, work, covariance)
    size, _, filters = covariance.shape
    for i in range(size):
        for k in range(filters):
            covariance[i, i, k] = max(covariance[i, i, k], 0.0) + noise_var[i, k]
        for j in range(i):  # or rounding's asymmetry would grow on an unstable model
            for k in range(filters):
                covariance[j, i, k] = covariance[i, j, k]


@routine
def predict_from_root(covariance: Array, root: Array, noise_var: Array) -> None:
    """The same step for a caller that has S = F L, where L Lᵀ = P:  P ← S Sᵀ + diag(q)."""
    size, _, filters = covariance.shape
    for i in range(size):
        for j in range(i + 1):
            entry = covariance[i, j]
            for k in range(filters):
                entry[k] = 0.0
            add_dot_products(root[i], root[j], size, 1.0, entry)
            for k in range(filters):
                covariance[j, i, k] = entry[k]
        for k in range(filters):
            covariance[i, i, k] += noise_var[i, k]


@routine
def update_covariance(
    covariance: Array, output_row: Array, variance: Array, gain: Array, cross_covariance: Array
) -> None:
    """Condition P on one reading y = c x + v.

    `output_row` is c (n × K). `variance` (K) comes in as the sensor's r, and goes out as the
    innovation's s. `gain` and `cross_covariance` (n × K) are filled with k and P cᵀ.
    """
    size, filters = output_row.shape
    fill(cross_covariance, 0.0)
    for i in range(size):
        add_dot_products(covariance[i], output_row, size, 1.0, cross_covariance[i])
    for k in range(filters):
        explained = 0.0
        for i in range(size):
            explained += output_row[i, k] * cross_covariance[i, k]
        variance[k] += max(explained, 0.0)  # rounding can dip below zero
    for i in range(size):
        for k in range(filters):
            gain[i, k] = cross_covariance[i, k] / variance[k]
        _add_multiple(cross_covariance, gain[i], -1.0, covariance[i])


@routine
def update_mean(correction: Array, output_row: Array, gain: Array, innovation: Array) -> None:
    """Add one reading's k e to `correction`, the change in x (n × K) from this row of readings.

    `innovation` (K) comes in as y less its prediction from before the row. It goes out as e, which
    also allows for the row's earlier readings.
    """
    add_dot_products(output_row, correction, len(correction), -1.0, innovation)
    _add_multiple(gain, innovation, 1.0, correction)


@routine
def _add_multiple(vector: Array, factor: Array, sign: float, total: Array) -> None:
    """total ± factor · vector, in each filter."""
    size, filters = total.shape
    if filters == 1:
        weight = sign * factor[0]
        if weight != 0.0:  # most of a model with dead time is zeros
            for j in range(size):
                total[j, 0] += weight * vector[j, 0]
    else:
        for j in range(size):
            for k in range(filters):
                total[j, k] += sign * factor[k] * vector[j, k]


@routine
def multiply_each(left: Array, right: Array, out: Array) -> None:
    """out = left right, in each filter."""
    for i in range(len(out)):
        fill(out[i], 0.0)
        for m in range(len(right)):
            _add_multiple(right[m], left[i, m], 1.0, out[i])


@routine
def _transpose(matrices: Array) -> None:
    size, _, filters = matrices.shape
    for i in range(size):
        for j in range(i):
            for k in range(filters):
                matrices[i, j, k], matrices[j, i, k] = matrices[j, i, k], matrices[i, j, k]
