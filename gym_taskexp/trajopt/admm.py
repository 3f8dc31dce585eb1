"""The projection of a plan onto linear constraints, by ADMM.

    minimise     ½ Σ ‖u[t] − reference[t]‖²
    subject to   p[t + 1] = jacobians[t] z[t],   c[t] = constraints[t] z[t],
                 low ≤ c ≤ high,   and the inputs' energy

`linear_model` defines z and c. ADMM keeps a copy y of c within the limits, and scaled duals λ:

    z ← argmin Σ ‖c − (y − λ)‖²_W   subject to the dynamics          one pass of an LQR
    λ ← λ + α c + (1 − α) y
    y ← the projection of λ onto the limits, with the inputs drawn towards the reference
    λ ← λ − y

The LQR's gains are the same at every iteration, so the work grows only with the steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel, routine
from gym_taskexp.numerics.linalg import transposed
from gym_taskexp.numerics.riccati import (
    RiccatiSolution,
    affine_pass,
    drift_gradients,
    solve_compiled,
)
from gym_taskexp.trajopt.input_projection import project_inputs
from gym_taskexp.trajopt.linear_model import LinearModel

_ITERATIONS = 60
_RELAXATION = 1.6  # α
# These two are in each constrained value's usual size. Where no plan keeps the states' bounds, the
# duals would grow for ever. With a cap, the plan breaks the bounds as little as it can.
_TOLERANCE = 0.02
_LARGEST_DUAL = 30.0


class Projection(NamedTuple):
    """The problem's data.

    reference: steps × du.
    low, high: steps × len(c). The first du columns repeat the bounds in `input_limits`.
    weights: the diagonal of W. All inputs must have the same.
    penalty: ADMM's ρ, the weight of the limits beside that of the reference.
    """

    reference: Array
    input_limits: InputLimits
    energy: float
    low: Array
    high: Array
    weights: Array
    penalty: float


class _Lqr(NamedTuple):
    """The z-step's factorisation. `fixed_gradients` is the part of its q that y and λ leave."""

    dynamics: Array
    riccati: RiccatiSolution
    fixed_gradients: Array


class _Iterate(NamedTuple):
    """z, c, y and λ, with a row for each step."""

    stages: Array
    constrained: Array
    feasible: Array
    duals: Array


def feedback_gains(model: LinearModel, weights: Array) -> Array:
    """The gains (steps × du × rows) of the LQR that minimises Σ ‖c − any targets‖²_W."""
    return _factorise(model, weights).riccati.gains


def solve(
    model: LinearModel, projection: Projection, stages: Array, duals: Array
) -> tuple[Array, Array]:
    """The stages of the projection, which begin at the same point, and the LQR's gains.

    `stages` and `duals` (steps × len(c)) are a warm start. The duals are updated in place.
    """
    _check_shapes(model, projection, stages, duals)
    lqr = _factorise(model, projection.weights)
    constrained = (model.constraints @ stages[:, :, None])[:, :, 0]
    feasible = constrained.clip(projection.low, projection.high)
    iterate = _Iterate(stages.copy(), constrained, feasible, duals)
    _iterate(model, lqr, projection, iterate)
    return iterate.stages, lqr.riccati.gains


def _check_shapes(model: LinearModel, projection: Projection, stages: Array, duals: Array) -> None:
    steps, rows, width = model.jacobians.shape
    size = len(projection.weights)
    fits = (
        stages.shape == (steps, width)
        and model.constraints.shape == (steps, size, width)
        and projection.reference.shape == (steps, width - rows - 1)
        and duals.shape == projection.low.shape == projection.high.shape == (steps, size)
    )
    if not fits:
        raise ValueError(f"the projection's arrays do not fit a linear model of {steps} steps")


def _factorise(model: LinearModel, weights: Array) -> _Lqr:
    stage_costs = transposed(model.constraints) @ (weights[:, None] * model.constraints)
    dynamics = np.ascontiguousarray(model.jacobians[:, :, :-1])
    drifts = model.jacobians[:, :, -1]
    riccati = solve_compiled(dynamics, stage_costs[:, :-1, :-1])
    with np.errstate(all="ignore"):
        fixed_gradients = stage_costs[:, :-1, -1] + drift_gradients(dynamics, drifts, riccati)
    return _Lqr(dynamics, riccati, fixed_gradients)


@kernel
def _iterate(model: LinearModel, lqr: _Lqr, projection: Projection, iterate: _Iterate) -> None:
    steps, input_dim = projection.reference.shape
    gradients = np.empty_like(lqr.fixed_gradients)
    feedforward = np.empty((steps, input_dim))
    inputs = np.empty((steps, input_dim, 1))
    for _ in range(_ITERATIONS):
        _fill_gradients(model, lqr, projection.weights, iterate, gradients)
        affine_pass(lqr.dynamics, lqr.riccati, gradients, feedforward)
        _forward_pass(model, lqr.riccati.gains, feedforward, iterate)
        _relax(projection, iterate, inputs)
        project_inputs(inputs, projection.input_limits, projection.energy, np.bool_(False))
        if _update_copy_and_duals(projection, iterate, inputs) < _TOLERANCE**2:
            break


@routine
def _fill_gradients(
    model: LinearModel, lqr: _Lqr, weights: Array, iterate: _Iterate, gradients: Array
) -> None:
    """q = fixed_gradients − constraintsᵀ W (y − λ)."""
    steps, width = gradients.shape
    for t in range(steps):
        for j in range(width):
            gradients[t, j] = lqr.fixed_gradients[t, j]
        for i in range(len(weights)):
            weighted_target = weights[i] * (iterate.feasible[t, i] - iterate.duals[t, i])
            for j in range(width):
                gradients[t, j] -= model.constraints[t, i, j] * weighted_target


@routine
def _forward_pass(model: LinearModel, gains: Array, feedforward: Array, iterate: _Iterate) -> None:
    """Fill z and c from the first point on, with u = gains p + feedforward."""
    steps, input_dim, rows = gains.shape
    stages = iterate.stages
    for t in range(steps):
        for i in range(input_dim):
            stages[t, rows + i] = feedforward[t, i] + _row_times_stage(gains, stages, t, i)
        for i in range(iterate.constrained.shape[1]):
            iterate.constrained[t, i] = _row_times_stage(model.constraints, stages, t, i)
        if t + 1 < steps:
            for i in range(rows):
                stages[t + 1, i] = _row_times_stage(model.jacobians, stages, t, i)


@routine
def _row_times_stage(matrices: Array, stages: Array, t: int, row: int) -> float:
    total = 0.0
    for j in range(matrices.shape[2]):
        total += matrices[t, row, j] * stages[t, j]
    return total


@routine
def _relax(projection: Projection, iterate: _Iterate, inputs: Array) -> None:
    """λ ← λ + α c + (1 − α) y. Fill `inputs` with λ's inputs, drawn towards the reference."""
    _, constrained, feasible, duals = iterate
    penalty = projection.penalty
    for t in range(len(duals)):
        for i in range(duals.shape[1]):
            duals[t, i] += _RELAXATION * constrained[t, i] + (1 - _RELAXATION) * feasible[t, i]
        for i in range(inputs.shape[1]):
            inputs[t, i, 0] = (projection.reference[t, i] + penalty * duals[t, i]) / (1 + penalty)


@routine
def _update_copy_and_duals(projection: Projection, iterate: _Iterate, inputs: Array) -> float:
    """Set y from the projected `inputs` and from λ, and take it from λ.

    Returns the largest weighted square of a primal residual y − c, or of a change in y.
    """
    _, constrained, feasible, duals = iterate
    largest = 0.0
    for i in range(duals.shape[1]):
        weight = projection.weights[i]
        cap = _LARGEST_DUAL / math.sqrt(weight)
        for t in range(len(duals)):
            if i < inputs.shape[1]:
                value = inputs[t, i, 0]
                duals[t, i] -= value
            else:
                value = min(max(duals[t, i], projection.low[t, i]), projection.high[t, i])
                duals[t, i] = min(max(duals[t, i] - value, -cap), cap)
            residual = max(abs(value - constrained[t, i]), abs(value - feasible[t, i]))
            largest = max(largest, weight * residual * residual)
            feasible[t, i] = value
    return largest
