"""The gradient of `feature_rollout`'s value, and ascent on it, all in machine code.

One pass back over the rollout carries the adjoint λₜ = ∂V/∂x̄ₜ. With z = [x, u],

    ∂V/∂zₜ = mean over the noise samples of (∂φ/∂z)ᵀ (Aᵀ λₜ₊₁ + 2 M φ)

or, for a cost, of (∂φ/∂z)ᵀ Aᵀ λₜ₊₁ − ∂cost/∂z. Derivatives in z are forward differences.

`sensitivity_adjoint` gives the same gradient for any model, but it steps a perturbed copy for each
feature. That took about ten times as long on the drone and the car.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from agents.planning.objectives.feature_rollout import (
    NO_PARAMETERS,
    FeatureProblem,
    FeatureTrace,
    new_trace,
    roll_out_rewards,
)
from agents.planning.objectives.noise import RIPPLE_SHARE
from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.compile import call, exists, inlined, kernel, routine
from gym_taskexp.models.layout import input_rows
from gym_taskexp.trajopt.input_projection import project_inputs
from gym_taskexp.trajopt.projected_gradient import BUDGET_STEP_RULE, free_length, maximise_in_kernel

_RELATIVE_STEP = 1e-7
_AFFINE_TOLERANCE = 1e-9


class AffineChecksum(NamedTuple):
    """Features that probes found to be affine keep `mixture` · φ = `slopes` · z + `constant`.

    Wherever that holds, one Jacobian serves all steps. Probes can miss a narrow feature, so it is
    checked at each step of each plan. For other features the arrays are empty.
    """

    mixture: Array
    slopes: Array
    constant: float


class _Work(NamedTuple):
    """`shifted` is one step, whose column s len(z) + i is noise sample s with zᵢ shifted."""

    trace: FeatureTrace
    shifted: FeatureTrace
    shifts: Array
    adjoint: Array  # ∂V/∂z, whose first rows are λ
    feature_adjoint: Array  # ∂V/∂φ, features × samples
    value: Array


class _Context(NamedTuple):
    problem: FeatureProblem
    checksum: AffineChecksum
    work: _Work
    limits: InputLimits
    energy: float


@kernel
def plan_gradient(problem: FeatureProblem, checksum: AffineChecksum, plan: Array) -> Array:
    """∂V/∂u, for one plan (steps × du × 1)."""
    work = _new_work(problem, len(plan))
    gradient = np.empty_like(plan)
    roll_out_rewards(problem, plan, work.trace, work.value)
    _backward_pass(problem, checksum, work, gradient)
    return gradient


@kernel
def ascend(
    problem: FeatureProblem,
    checksum: AffineChecksum,
    limits: InputLimits,
    plan: Array,
    energy: float,
    iterations: int,
    step_size: float,
) -> tuple[float, float]:
    """As `PlanObjective.ascend`, without returning to Python at each step."""
    work = _new_work(problem, len(plan))
    project_inputs(plan, limits, energy, not exists(problem.cost))
    roll_out_rewards(problem, plan, work.trace, work.value)
    result: tuple[float, float] = maximise_in_kernel(
        _projected_value,
        _gradient,
        _Context(problem, checksum, work, limits, energy),
        plan,
        work.value[0],
        math.sqrt(energy),
        iterations,
        step_size,
        BUDGET_STEP_RULE,
    )
    return result


@partial(routine, allocates=True)
def _new_work(problem: FeatureProblem, steps: int) -> _Work:
    size = problem.model[0].state_dim + problem.model[0].input_dim
    samples = problem.noise_samples.shape[1]
    # Constants are cast, since Numba would compile a second copy of a routine for a literal.
    return _Work(
        new_trace(problem, steps, samples),
        new_trace(problem, np.intp(1), size * samples),
        np.empty(size),
        np.empty(size),
        np.empty((len(problem.matrices), samples)),
        np.empty(1),
    )


# As routines, these two would have all that they call optimised once more, which takes seconds.
@inlined
def _projected_value(context: _Context, plan: Array) -> float:
    project_inputs(plan, context.limits, context.energy, np.bool_(False))
    roll_out_rewards(context.problem, plan, context.work.trace, context.work.value)
    value: float = context.work.value[0]
    return value


@inlined
def _gradient(context: _Context, plan: Array, out: Array) -> float:
    _backward_pass(context.problem, context.checksum, context.work, out)
    length: float = free_length(out, plan, context.limits)
    return length


@routine
def _backward_pass(
    problem: FeatureProblem, checksum: AffineChecksum, work: _Work, gradient: Array
) -> None:
    """Fill `gradient` (steps × du × 1), for the rollout in `work.trace`."""
    trace, shifted, shifts, adjoint, feature_adjoint, _ = work
    state_dim, samples = problem.noise_samples.shape
    shifted_points = shifted.points[0]
    shifted_features = shifted.features[0]
    shifted_costs = shifted.rewards[0]
    input_adjoint = input_rows(problem.model, adjoint)
    for i in range(len(adjoint)):
        adjoint[i] = 0.0
    unshifted_features = trace.features[0]
    has_affine_jacobian = False
    for t in range(len(gradient) - 1, -1, -1):
        step = problem.step + t
        is_affine = _is_affine_at(checksum, trace.points[t], trace.features[t])
        if not (is_affine and has_affine_jacobian):
            _place_shifted(trace.points[t], problem.noise_samples, shifts, shifted_points)
            call(problem.model[0].function, shifted_points, NO_PARAMETERS, step, shifted_features)
            unshifted_features = trace.features[t]
            has_affine_jacobian = is_affine

        weighted_features = trace.products[t, state_dim:]
        _to_feature_adjoint(problem.matrices, adjoint, weighted_features, feature_adjoint)
        _weigh_differences(feature_adjoint, shifted_features, unshifted_features, adjoint)
        if exists(problem.cost):
            call(problem.cost, shifted_points, NO_PARAMETERS, step, shifted_costs)
            _subtract_differences(shifted_costs[0], trace.rewards[t, 0], adjoint)
        for i in range(len(adjoint)):
            adjoint[i] /= shifts[i] * samples
        for i in range(len(input_adjoint)):
            gradient[t, i, 0] = input_adjoint[i]


@routine
def _is_affine_at(checksum: AffineChecksum, points: Array, features: Array) -> bool:
    if not len(checksum.mixture):
        return False
    for s in range(points.shape[1]):
        residual = checksum.constant
        magnitude = abs(residual)
        for i in range(len(checksum.slopes)):
            term = checksum.slopes[i] * points[i, s]
            residual += term
            magnitude += abs(term)
        for j in range(len(checksum.mixture)):
            residual -= checksum.mixture[j] * features[j, s]
        if not abs(residual) <= _AFFINE_TOLERANCE * magnitude:
            return False
    return True


@routine
def _place_shifted(points: Array, noise_samples: Array, shifts: Array, shifted: Array) -> None:
    """Choose `shifts`, and fill the `shifted` points."""
    rows, samples = points.shape
    size = len(shifts)
    for i in range(rows):
        for s in range(samples):
            for column in range(size):
                shifted[i, s * size + column] = points[i, s]
    for i in range(size):
        shifts[i] = _RELATIVE_STEP * (1.0 + abs(points[i, 0]))
        if samples > 1 and i < len(noise_samples):
            sample_range = abs(noise_samples[i, 0] - noise_samples[i, samples - 1])
            shifts[i] = max(shifts[i], RIPPLE_SHARE * sample_range)
        for s in range(samples):
            shifted[i, s * size + i] += shifts[i]


@routine
def _to_feature_adjoint(matrices: Array, adjoint: Array, weighted: Array, out: Array) -> None:
    """out = Aᵀ λ + 2 M φ at each noise sample. `weighted` is M φ, which has no rows for a cost."""
    state_dim = matrices.shape[1] - len(weighted)
    for j in range(len(out)):
        through_state = 0.0
        for i in range(state_dim):
            through_state += matrices[j, i] * adjoint[i]
        for s in range(out.shape[1]):
            out[j, s] = through_state + 2.0 * weighted[j, s] if len(weighted) else through_state


@routine
def _weigh_differences(weights: Array, shifted: Array, unshifted: Array, out: Array) -> None:
    """out[i] = Σ over features and samples of weight · (the change that shifting zᵢ makes)."""
    for i in range(len(out)):
        out[i] = 0.0
    for s in range(weights.shape[1]):
        for j in range(len(weights)):
            weight = weights[j, s]
            feature = unshifted[j, s]
            shifted_feature = shifted[j, s * len(out) :]
            for i in range(len(out)):
                out[i] += weight * (shifted_feature[i] - feature)


@routine
def _subtract_differences(shifted: Array, unshifted: Array, out: Array) -> None:
    for s in range(len(unshifted)):
        for i in range(len(out)):
            out[i] -= shifted[s * len(out) + i] - unshifted[s]
