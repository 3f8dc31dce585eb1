"""The Riccati recursion, which solves a linear-quadratic problem with n states and m inputs.

    minimise    Σₕ zₕᵀ Wₕ zₕ + 2 qₕᵀ zₕ,   where zₕ = [xₕ, uₕ]
    subject to  xₕ₊₁ = Dₕ zₕ + cₕ,          where Dₕ = [Aₕ | Bₕ]

The answer is uₕ = Kₕ xₕ + kₕ. `backward_pass` finds the gains K, which depend on D and W alone.
`affine_pass` then finds the feedforward terms k, so ADMM or an interior-point method can try many q
on one factorisation.

Kernels call these routines, and so does Python, uncompiled: see `dense.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel, routine
from gym_taskexp.numerics.dense import minimise_quadratic, multiply, multiply_add, symmetrise
from gym_taskexp.numerics.linalg import transposed, unit_diagonal

# A Cholesky pivot below this share of its diagonal entry has lost half of its digits.
_LEAST_PIVOT = 1e-8
_MOST_COMPILED_STATES = 24  # beyond this, NumPy's products are quicker than our loops


class RiccatiSolution(NamedTuple):
    """The recursion's results at each of H steps.

    gains: K (H × m × n).
    values: P ((H + 1) × n × n), the cost to go. The last is the terminal cost, zero unless set.
    roots: L (H × m × m), with L Lᵀ = M⁻¹, where M = Wᵤᵤ + Bᵀ P' B is the step's input block.
    """

    gains: Array
    values: Array
    roots: Array

    @property
    def inverses(self) -> Array:
        """M⁻¹ at each step."""
        return self.roots @ transposed(self.roots)


class RiccatiWork(NamedTuple):
    """The intermediates of `riccati_step`, which allocates nothing."""

    input_value: Array  # Bᵀ P'
    input_rows: Array  # [N | M]
    closed_loop: Array  # F
    weighted_policy: Array  # W Π
    carried_value: Array  # P' F


def allocate(steps: int, states: int, inputs: int) -> tuple[RiccatiSolution, RiccatiWork]:
    """The arrays that a backward pass fills."""
    solution = RiccatiSolution(
        gains=np.empty((steps, inputs, states)),
        values=np.zeros((steps + 1, states, states)),
        roots=np.empty((steps, inputs, inputs)),
    )
    work = RiccatiWork(
        input_value=np.empty((inputs, states)),
        input_rows=np.empty((inputs, states + inputs)),
        closed_loop=np.empty((states, states)),
        weighted_policy=np.empty((states + inputs, states)),
        carried_value=np.empty((states, states)),
    )
    return solution, work


@routine
def riccati_step(
    dynamics: Array, weights: Array, h: int, solution: RiccatiSolution, work: RiccatiWork
) -> bool:
    """Fill step h of `solution` from P' = Pₕ₊₁, D (n × (n + m)) and W, which is symmetric.

    [N | M] = Wᵤ + Bᵀ P' D,   K = −M⁻¹ N,   Π = [I; K],   F = D Π,   P = Πᵀ W Π + Fᵀ P' F

    Return whether M was inverted accurately. If M is not positive definite, the results are NaN.
    """
    n = len(dynamics)
    input_matrix = dynamics[:, n:]
    next_value = solution.values[h + 1]
    gain = solution.gains[h]
    value = solution.values[h]

    multiply(input_matrix.T, next_value, work.input_value)
    multiply_add(work.input_value, dynamics, weights[n:], work.input_rows)
    least_pivot = minimise_quadratic(work.input_rows, gain, solution.roots[h])

    # As a sum of squares, the value cannot cancel, and feels an error in K only squared.
    multiply_add(input_matrix, gain, dynamics[:, :n], work.closed_loop)
    multiply_add(weights[:, n:], gain, weights[:, :n], work.weighted_policy)
    multiply_add(gain.T, work.weighted_policy[n:], work.weighted_policy[:n], value)
    multiply(next_value, work.closed_loop, work.carried_value)
    multiply_add(work.closed_loop.T, work.carried_value, value, value)
    symmetrise(value)
    return least_pivot > _LEAST_PIVOT


@routine
def backward_pass(
    dynamics: Array, weights: Array, solution: RiccatiSolution, work: RiccatiWork
) -> bool:
    """Fill `solution` from a D and a W for each step. Return whether every step was accurate."""
    is_accurate = True
    for h in range(len(weights) - 1, -1, -1):
        if not riccati_step(dynamics[h], weights[h], h, solution, work):
            is_accurate = False
    return is_accurate


@routine
def affine_pass(
    dynamics: Array, solution: RiccatiSolution, gradients: Array, feedforward: Array
) -> None:
    """Fill `feedforward` (H × m) from `gradients` (H × (n + m)), which are q + `drift_gradients`.

    g = q + Dᵀ p',   k = −L Lᵀ gᵤ,   p = gₓ + Kᵀ gᵤ

    The gradients are overwritten: each row ends as [p, gᵤ].
    """
    steps, m, n = solution.gains.shape
    for h in range(steps - 1, -1, -1):
        if h + 1 < steps:
            for i in range(n):
                costate = gradients[h + 1, i]
                for j in range(n + m):
                    gradients[h, j] += dynamics[h, i, j] * costate
        for i in range(m):
            feedforward[h, i] = 0.0
        for j in range(m):
            whitened = 0.0
            for i in range(m):
                whitened += solution.roots[h, i, j] * gradients[h, n + i]
            for i in range(m):
                feedforward[h, i] -= solution.roots[h, i, j] * whitened
        for i in range(m):
            input_gradient = gradients[h, n + i]
            for j in range(n):
                gradients[h, j] += solution.gains[h, i, j] * input_gradient


def drift_gradients(dynamics: Array, drifts: Array, solution: RiccatiSolution) -> Array:
    """Dᵀ P' c at each step (H × (n + m)): what the drifts c (H × n) add to q."""
    return (transposed(dynamics) @ (solution.values[1:] @ drifts[:, :, None]))[:, :, 0]


def solve_compiled(dynamics: Array, weights: Array) -> RiccatiSolution:
    """The backward pass as machine code, for small problems that are solved many times."""
    return _compiled_pass(dynamics, weights)[0]


def solve_quickly(dynamics: Array, weights: Array) -> RiccatiSolution | None:
    """As `solve_accurately`, but as machine code where that is quicker, and loses no accuracy."""
    states, width = dynamics.shape[-2:]
    if states <= _MOST_COMPILED_STATES:
        dynamics = np.broadcast_to(dynamics, (len(weights), states, width))
        solution, is_accurate = _compiled_pass(dynamics, weights)
        if is_accurate and np.isfinite(solution.gains).all():
            return solution
    return solve_accurately(dynamics, weights)


def _compiled_pass(dynamics: Array, weights: Array) -> tuple[RiccatiSolution, bool]:
    steps, states, width = dynamics.shape
    if weights.shape != (steps, width, width):
        raise ValueError(f"weights of shape {weights.shape} do not fit dynamics {dynamics.shape}")
    solution, work = allocate(steps, states, width - states)
    dynamics, weights = (np.require(part, float, ["C", "W"]) for part in (dynamics, weights))
    return solution, _backward_kernel(dynamics, weights, solution, work)


@kernel
def _backward_kernel(
    dynamics: Array, weights: Array, solution: RiccatiSolution, work: RiccatiWork
) -> bool:
    return backward_pass(dynamics, weights, solution, work)


def solve_accurately(dynamics: Array, weights: Array) -> RiccatiSolution | None:
    """The backward pass, or None if some step has no minimum that floating point can find.

    `dynamics` is one D, or one for each step. Nothing is compiled.
    """
    states, width = dynamics.shape[-2:]
    dynamics = np.broadcast_to(dynamics, (len(weights), states, width))
    solution, work = allocate(len(weights), states, width - states)
    with np.errstate(all="ignore"):
        for h in reversed(range(len(weights))):
            step = (dynamics[h], weights[h], h, solution, work)
            if not (riccati_step(*step) or _repeat_in_eigenvectors(*step)):
                return None
    is_finite = np.isfinite(solution.gains).all() and np.isfinite(solution.roots).all()
    return solution if is_finite else None


def _repeat_in_eigenvectors(
    dynamics: Array, weights: Array, h: int, solution: RiccatiSolution, work: RiccatiWork
) -> bool:
    """Repeat an inaccurate step, with the inputs changed to the eigenvectors of its M.

    Where inputs act alike, the sum in M has rounded away the weight that tells them apart. In its
    eigenvectors, their effects cancel before they are squared.
    """
    n = len(dynamics)
    input_block = work.input_rows[:, n:]
    if not (np.isfinite(input_block).all() and (input_block.diagonal() > 0).all()):
        return False
    correlations, scale = unit_diagonal(input_block)
    basis = np.linalg.eigh(correlations)[1] / scale[:, None]
    change = np.eye(len(weights))
    change[n:, n:] = basis
    is_accurate = riccati_step(dynamics @ change, change.T @ weights @ change, h, solution, work)
    solution.gains[h] = basis @ solution.gains[h]
    solution.roots[h] = basis @ solution.roots[h]
    return is_accurate
