"""A short cut for differential equations that are affine in x and u: a step is a matrix product.

The matrices are read off the integrator once a run, so stiffness costs nothing.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel
from gym_taskexp.filtering.nonlinear import Lanes
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.compiled import advance
from gym_taskexp.numerics.small_matrices import copy_rows

_FAR = 1e6  # in scales, so that the error of a step from the origin is lost beside it
_MOST_POINTS = 20_000


def is_affine_at(dynamics: Dynamics, parameters: Array, states: Array, inputs: Array) -> bool:
    """Whether the short cut holds at these states (n × dx) and inputs, and well beside them."""
    compiled, rng = dynamics.compiled, np.random.default_rng(0)
    if compiled.form != "rates" or compiled.layout.memory_dim or not compiled.function.is_compiled:
        return False
    points = np.hstack([states, inputs])[:: 1 + len(states) // _MOST_POINTS]
    size = np.abs(points).max(axis=0) + 1.0
    beside = (
        rng.standard_normal((4, 2 * len(size), len(size))) * np.geomspace(1, _FAR, 4)[:, None, None]
    )
    points = np.vstack([points / size, *beside])
    try:
        rates = compiled.function((points * size).T, 0, parameters.ravel()).T
    except (LookupError, ValueError, AssertionError):  # as from a table that ends
        return False
    if not np.isfinite(rates).all():
        return False
    weights = 1 / (1 + np.abs(points).max(axis=1, keepdims=True))
    design, rates = np.column_stack([points, np.ones(len(points))]) * weights, rates * weights
    left = rates - design @ np.linalg.lstsq(design, rates)[0]
    return bool((np.abs(left) <= 1e-10 * np.abs(rates).max(axis=0)).all())


@inner_kernel
def tabulate(compiled: Handle, f: Lanes, table: Array) -> None:
    """Fill `table` (dx × [x, u, 1] × lanes) with each lane's step."""
    dx, width, lanes = table.shape
    for m in range(width - 1, -1, -1):
        reach = _FAR * (f.scales[m] + abs(f.mean[m, 0]) if m < dx else 1.0)
        for i in range(width - 1):
            for k in range(f.points.shape[1]):
                f.points[i, k] = reach if i == m else 0.0
        advance(compiled, f.points, f.theta, f.work)
        for i in range(dx):
            for k in range(lanes):
                moved = f.points[i, k]
                table[i, m, k] = (
                    moved if m == width - 1 else (moved - table[i, width - 1, k]) / reach
                )


@inner_kernel
def predict_affine(f: Lanes, table: Array, inputs: Array) -> bool:
    """`predict`, by the `table`."""
    dx, width, lanes = table.shape
    moved, is_uncertain = f.vectors[0], f.points.shape[1] > lanes
    for i in range(dx):
        for k in range(lanes):
            moved[i, k] = table[i, width - 1, k]
        for m in range(width - 1):
            for k in range(lanes):
                moved[i, k] += table[i, m, k] * (f.mean[m, k] if m < dx else inputs[m - dx])
        if not abs(moved[i, 0]) < 1e150:
            return False
    copy_rows(moved, f.mean, dx)
    if is_uncertain:
        _times_transposed(table, f.covariance, f.slopes)
        _times_transposed(table, f.slopes, f.covariance)
    for i in range(dx):
        for k in range(lanes):
            kept = max(f.covariance[i, i, k], 0.0) if is_uncertain else 0.0
            f.covariance[i, i, k] = kept + f.noise_var[i, k]
        for j in range(i):  # or rounding's asymmetry would grow on an unstable model
            for k in range(lanes):
                f.covariance[j, i, k] = f.covariance[i, j, k]
    return True


@inner_kernel
def _times_transposed(left: Array, right: Array, out: Array) -> None:
    """out = left rightᵀ in each lane, over as many columns of `left` as `right` has."""
    size, _, lanes = out.shape
    for i in range(size):
        for j in range(size):
            total = out[i, j]
            for k in range(lanes):
                total[k] = 0.0
            for m in range(size):
                for k in range(lanes):
                    total[k] += left[i, m, k] * right[j, m, k]
