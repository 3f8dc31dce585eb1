"""A short cut for differential equations that are affine in x and u: a step is x' = M [x, u] + m.

M and m are read off the integrator once a run, so stiffness costs nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, routine
from gym_taskexp.filtering.kalman import predict_covariance
from gym_taskexp.filtering.nonlinear import FilterBank
from gym_taskexp.filtering.sigma_points import LARGEST_VALUE
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.calls import advance
from gym_taskexp.numerics.small_matrices import copy_rows, fill

_FAR = 1e6  # in scales, so that the error of a step from the origin is lost beside it
_MOST_POINTS = 20_000
_TOLERANCE = 1e-10


class AffineStep(NamedTuple):
    """M (dx × a point's rows × K) and m (dx × K) of each filter. With no rows, it is not in use."""

    matrix: Array
    offset: Array


def new_affine_step(bank: FilterBank, is_used: bool) -> AffineStep:
    size, filters = bank.mean.shape
    rows = size if is_used else 0
    return AffineStep(np.zeros((rows, len(bank.points), filters)), np.zeros((rows, filters)))


def is_affine_at(dynamics: Dynamics, parameters: Array, states: Array, inputs: Array) -> bool:
    """Whether the short cut holds at these states (n × dx) and inputs, and well beside them."""
    model = dynamics.compiled
    has_more_rows = model.layout.rows > model.layout.input.stop
    if model.form != "rates" or has_more_rows or not model.function.is_compiled:
        return False
    stride = 1 + len(states) // _MOST_POINTS
    visited = model.layout.function_arguments(states.T, inputs.T).T[::stride]
    sizes = np.abs(visited).max(axis=0) + 1.0
    distances = np.geomspace(1, _FAR, 4)[:, None, None]
    clouds = np.random.default_rng(0).standard_normal((4, 2 * len(sizes), len(sizes))) * distances
    points = np.vstack([visited / sizes, *clouds])
    try:
        rates = model.function((points * sizes).T, 0, parameters.ravel()).T
    except (LookupError, ValueError, AssertionError):  # as from a table that ends
        return False
    return bool(np.isfinite(rates).all()) and _fits_a_plane(points, rates)


def _fits_a_plane(points: Array, values: Array) -> bool:
    weights = 1 / (1 + np.abs(points).max(axis=1, keepdims=True))
    design = np.column_stack([points, np.ones(len(points))]) * weights
    targets = values * weights
    residuals = targets - design @ np.linalg.lstsq(design, targets)[0]
    return bool((np.abs(residuals) <= _TOLERANCE * np.abs(targets).max(axis=0)).all())


@routine
def tabulate(model: Handle, bank: FilterBank, step: AffineStep) -> None:
    """Fill `step`, from the model's steps at the origin and far along each axis."""
    dx, rows, filters = step.matrix.shape
    points = bank.points
    fill(points, 0.0)
    advance(model, points, bank.theta, bank.work)
    copy_rows(points, step.offset, dx)
    for m in range(rows):
        distance = _FAR * (bank.scales[m] + abs(bank.mean[m, 0])) if m < dx else _FAR
        fill(points, 0.0)
        fill(points[m : m + 1], distance)
        advance(model, points, bank.theta, bank.work)
        for i in range(dx):
            for k in range(filters):
                step.matrix[i, m, k] = (points[i, k] - step.offset[i, k]) / distance


@routine
def predict_affine(bank: FilterBank, step: AffineStep) -> bool:
    """As `nonlinear.predict`:  x̄ ← M [x̄, u] + m,  P ← F P Fᵀ + diag(q)."""
    dx, rows, filters = step.matrix.shape
    next_mean = bank.correction
    copy_rows(step.offset, next_mean, dx)
    for i in range(dx):
        for m in range(rows):
            values = bank.mean[m] if m < dx else bank.points[m]
            for k in range(filters):
                next_mean[i, k] += step.matrix[i, m, k] * values[k]
        if not abs(next_mean[i, 0]) < LARGEST_VALUE:
            return False
    copy_rows(next_mean, bank.mean, dx)

    has_sigma_points = bank.points.shape[1] > filters
    if has_sigma_points:
        predict_covariance(bank.covariance, step.matrix, bank.noise_var, bank.slopes)
    else:
        for i in range(dx):
            for k in range(filters):
                bank.covariance[i, i, k] = bank.noise_var[i, k]
    return True
