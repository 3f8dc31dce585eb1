"""The quadratic program for the step δ of one iteration.

    minimise    Σₖ ½ δₖᵀ (Hₖ + damping I) δₖ + qₖᵀ δₖ + Σₖ ρᵀ max(cₖ + Gₖ δₖ, 0)
    subject to  δsₖ₊₁ = Dₖ δₖ + eₖ,   δs₀ = 0

A stage's Jacobian is [D; the cost's; G], and its residuals are [e | cost | c], where e is the
*defect* f(zₖ) − sₖ₊₁. The last stage leads nowhere, and its input stands for nothing.

`inequalities` gives each row a weight w and a force f, so that it costs ½ w (G δ)² + f G δ. What is
left is a linear-quadratic problem, which this module solves.
"""

from __future__ import annotations

from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.numerics.riccati import RiccatiSolution, RiccatiWork, affine_pass, riccati_step
from gym_taskexp.numerics.small_matrices import fill
from gym_taskexp.trajopt.sqp.stage import subroutine


class StagewiseQP(NamedTuple):
    """Each array has a row for each stage.

    multipliers: [those of the dynamics | 1 | those of the rows].
    row_steps: G δ.
    """

    jacobians: Array
    hessians: Array
    gradients: Array
    residuals: Array
    row_weights: Array
    row_forces: Array
    steps: Array
    row_steps: Array
    multipliers: Array


class Factors(NamedTuple):
    """What the Riccati recursion fills. `value_gradients` has [p, gᵤ] for each stage."""

    solution: RiccatiSolution
    work: RiccatiWork
    stage_weights: Array
    value_gradients: Array
    feedforward: Array


@subroutine
def solve_weighted(
    qp: StagewiseQP, factors: Factors, stages: int, damping: float, has_new_weights: bool
) -> None:
    """Fill the steps and the dynamics' multipliers. They are NaN if the recursion fails."""
    gains, values, roots = factors.solution
    _, m, n = gains.shape
    rows = qp.row_weights.shape[1]
    fill(values[stages], 0.0)
    for k in range(stages - 1, -1, -1):
        jacobian = qp.jacobians[k]
        if has_new_weights:
            _weights(qp.hessians[k], damping, jacobian, qp.row_weights[k], factors.stage_weights)
            riccati_step(jacobian[:n], factors.stage_weights, k, factors.solution, factors.work)
        # q + Dᵀ P' e + Gᵀ f
        linear = factors.value_gradients[k]
        for j in range(n + m):
            linear[j] = qp.gradients[k, j]
        for i in range(n):
            _add_scaled(jacobian[i], dot(values[k + 1, i], qp.residuals[k]), linear)
        for r in range(rows):
            _add_scaled(jacobian[n + 1 + r], qp.row_forces[k, r], linear)
    in_use = RiccatiSolution(gains[:stages], values, roots)
    affine_pass(qp.jacobians, in_use, factors.value_gradients, factors.feedforward)

    for k in range(stages):
        step = qp.steps[k]
        for i in range(n):
            step[i] = 0.0
        if k > 0:
            for i in range(n):
                step[i] = dot(qp.jacobians[k - 1, i], qp.steps[k - 1]) + qp.residuals[k - 1, i]
            for i in range(n):  # the slope of the cost to go, P δs + p
                qp.multipliers[k - 1, i] = dot(values[k, i], step) + factors.value_gradients[k, i]
        for i in range(m):
            step[n + i] = factors.feedforward[k, i] + dot(gains[k, i], step)
        for r in range(rows):
            qp.row_steps[k, r] = dot(qp.jacobians[k, n + 1 + r], step)


@routine
def dot(left: Array, right: Array) -> float:
    """Over the length of `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@routine
def _weights(
    hessian: Array, damping: float, jacobian: Array, row_weights: Array, out: Array
) -> None:
    """H + damping I + Gᵀ diag(w) G."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = hessian[i, j]
        out[i, i] += damping
    first_row = len(jacobian) - len(row_weights)
    for r in range(len(row_weights)):
        if row_weights[r] != 0.0:
            row = jacobian[first_row + r]
            for i in range(len(out)):
                _add_scaled(row, row_weights[r] * row[i], out[i])


@routine
def _add_scaled(vector: Array, weight: float, total: Array) -> None:
    if weight != 0.0:  # as it is for most entries of a bound
        for i in range(len(total)):
            total[i] += weight * vector[i]
