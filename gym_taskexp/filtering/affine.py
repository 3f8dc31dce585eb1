"""A short cut for differential equations that are affine:  dx/dt = A x + B v + c,  v = [u, d].

Over a time h in which v ramps by Δv, the exact step is

    x' = (I + E) x + h φ₁ [B c] [v, 1] + h φ₂ B Δv,

with the functions of Z = h A that `exponential` gives. So stiffness costs next to nothing. A, B and
c are read off the equations once a run, and the functions are found anew whenever h changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inner_kernel, routine
from gym_taskexp.filtering.exponential import Exponentials, add_identity, exponentiate
from gym_taskexp.filtering.kalman import multiply_each, predict_covariance
from gym_taskexp.filtering.nonlinear import FilterBank
from gym_taskexp.filtering.sigma_points import LARGEST_VALUE
from gym_taskexp.models.base import Dynamics
from gym_taskexp.models.layout import StepLayout, driving_rows, interval_row, memory_rows, ramp_rows
from gym_taskexp.models.steps import begin_step, room_for_arguments
from gym_taskexp.numerics.small_matrices import copy_rows, fill

_FAR = 1e6  # in scales, so that the rounding of c is lost beside the rates there
_MOST_POINTS = 20_000
_TOLERANCE = 1e-10


class AffineStep(NamedTuple):
    """The equations of K filters, and their latest step. With no filters, it is not in use."""

    state_matrix: Array  # A, dx × dx × K
    drive_matrix: Array  # [B c], dx × (v + 1) × K
    durations: Array  # K, the h that the rest are for
    functions: Exponentials
    transition: Array  # I + E
    drive_gain: Array  # h φ₁ [B c]
    ramp_gain: Array  # h φ₂ [B c]


def new_affine_step(layout: StepLayout, filters: int) -> AffineStep:
    dx = layout.state_dim
    square = dx, dx, filters
    wide = dx, layout.argument_rows - dx + 1, filters
    return AffineStep(
        state_matrix=np.zeros(square),
        drive_matrix=np.zeros(wide),
        durations=np.zeros(filters),
        functions=Exponentials(*(np.zeros(square) for _ in Exponentials._fields)),
        transition=np.zeros(square),
        drive_gain=np.zeros(wide),
        ramp_gain=np.zeros(wide),
    )


def is_affine_at(dynamics: Dynamics, parameters: Array, states: Array, drive: Array) -> bool:
    """Whether the short cut holds at these rows of x and of [u, d], and well beside them."""
    model = dynamics.compiled
    if not (dynamics.is_continuous and model.function.is_compiled):
        return False
    stride = 1 + len(states) // _MOST_POINTS
    visited = np.hstack([states, drive])[::stride]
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


@inner_kernel
def tabulate(model: Handle, bank: FilterBank, step: AffineStep) -> None:
    """Fill in A, B and c, from the rates at the origin and far along each axis."""
    dx, filters = bank.mean.shape
    offset = step.drive_matrix[:, -1]
    arguments = room_for_arguments(model[0], bank.work)
    rates = bank.work[:dx]
    fill(arguments, 0.0)
    call(model[0].function, arguments, bank.theta, 0, rates)
    copy_rows(rates, offset, dx)
    for m in range(len(arguments)):
        distance = _FAR * (bank.scales[m] + abs(bank.mean[m, 0])) if m < dx else _FAR
        fill(arguments, 0.0)
        fill(arguments[m : m + 1], distance)
        call(model[0].function, arguments, bank.theta, 0, rates)
        for i in range(dx):
            slopes = step.state_matrix[i, m] if m < dx else step.drive_matrix[i, m - dx]
            for k in range(filters):
                slopes[k] = (rates[i, k] - offset[i, k]) / distance
    step.durations[:] = np.nan


@routine
def predict_affine(model: Handle, bank: FilterBank, step: AffineStep) -> bool:
    """As `nonlinear.predict`:  x̄ ← x' at x̄,  P ← (I + E) P (I + E)ᵀ + diag(q)."""
    dx, filters = bank.mean.shape
    arguments = bank.points
    if len(memory_rows(model, bank.points)):
        arguments = room_for_arguments(model[0], bank.work)
        begin_step(model[0], bank.points, bank.theta, arguments)
    if _update_durations(model, bank.points, step.durations):
        _discretise(step, model[0].has_ramps)

    next_mean = bank.correction
    copy_rows(step.drive_gain[:, -1], next_mean, dx)
    _add_product(step.transition, bank.mean, next_mean)
    _add_product(step.drive_gain, driving_rows(model[0], arguments), next_mean)
    _add_product(step.ramp_gain, ramp_rows(model[0], bank.points), next_mean)
    for i in range(dx):
        if not abs(next_mean[i, 0]) < LARGEST_VALUE:
            return False
    copy_rows(next_mean, bank.mean, dx)

    has_sigma_points = bank.points.shape[1] > filters
    if has_sigma_points:
        predict_covariance(bank.covariance, step.transition, bank.noise_var, bank.slopes)
    else:
        for i in range(dx):
            for k in range(filters):
                bank.covariance[i, i, k] = bank.noise_var[i, k]
    return True


@routine
def _update_durations(model: Handle, points: Array, durations: Array) -> bool:
    """Take each filter's h from `points`, and return whether any has changed."""
    has_changed = False
    for k in range(len(durations)):
        interval = interval_row(model[0], points)[k] if model[0].has_interval else 1.0
        duration = model[0].sample_time * interval
        has_changed |= duration != durations[k]
        durations[k] = duration
    return has_changed


@inner_kernel
def _discretise(step: AffineStep, has_ramps: int) -> None:
    functions = step.functions
    _scale_each(step.state_matrix, step.durations, functions.exponent)
    exponentiate(functions)
    add_identity(functions.growth, 1.0, step.transition)
    multiply_each(functions.phi1, step.drive_matrix, step.drive_gain)
    _scale_each(step.drive_gain, step.durations, step.drive_gain)
    if has_ramps:
        multiply_each(functions.phi2, step.drive_matrix, step.ramp_gain)
        _scale_each(step.ramp_gain, step.durations, step.ramp_gain)


@routine
def _scale_each(matrices: Array, factors: Array, out: Array) -> None:
    rows, columns, filters = matrices.shape
    for i in range(rows):
        for j in range(columns):
            for k in range(filters):
                out[i, j, k] = factors[k] * matrices[i, j, k]


@routine
def _add_product(matrix: Array, vector: Array, total: Array) -> None:
    """total += matrix vector in each filter, over as many columns as `vector` has rows."""
    for i in range(len(total)):
        for m in range(len(vector)):
            for k in range(total.shape[1]):
                total[i, k] += matrix[i, m, k] * vector[m, k]
