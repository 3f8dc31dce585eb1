"""The algebra of finite-horizon LQR with an affine term.

With s = [x, 1] and z = [s, u], the dynamics are s' = D z + w and a controller is u = K[h] s.
Callers measure x and u from a centre near where they move, so that no large offset is squared.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from gym_taskexp.checks import Array

# A Cholesky pivot below this share of its diagonal entry has lost half of its digits.
_LEAST_PIVOT = 1e-8


class Solution(NamedTuple):
    """Gains Kₕ, values Pₕ, and Lₕ with Lₕ Lₕᵀ the inverse of the step's input block Mₕ."""

    gains: Array
    values: Array
    roots: Array


def transition(matrix: Array, lift: Array, centre: Array, one: int | None = None) -> Array:
    """D, from `A` and the features' affine form φ = T z, with z measured from `centre`.

    `one` is the place of the 1 in z, if other states follow x.
    """
    dx = len(matrix)
    dynamics = np.vstack([matrix @ lift, np.eye(lift.shape[1])[one or dx]])
    dynamics[:dx, one or dx] -= centre[:dx]
    return dynamics


def riccati(dynamics: Array, weights: Array) -> Solution | None:
    """None if some step has no minimum that floating point can find."""
    horizon, size = len(weights), len(dynamics)
    inputs = dynamics.shape[1] - size
    gains, values = np.empty((horizon, inputs, size)), np.zeros((horizon + 1, size, size))
    factors, bases = np.empty((horizon, inputs, inputs)), {}
    policy = np.eye(size + inputs, size)
    with np.errstate(all="ignore"):
        for h in reversed(range(horizon)):
            weight, ahead = weights[h], values[h + 1]
            rows = weight[size:] + dynamics[:, size:].T @ ahead @ dynamics
            factor, gain, is_accurate = _minimise(rows, size)
            if not is_accurate:
                # Inputs that act alike: the sum above has rounded away the weight that tells them
                # apart. In its eigenvectors, their effects cancel before they are squared.
                block = rows[:, size:]
                if not (np.isfinite(block).all() and (block.diagonal() > 0).all()):
                    return None
                scale = np.sqrt(block.diagonal())
                bases[h] = np.linalg.eigh(block / np.outer(scale, scale))[1] / scale[:, None]
                turn = np.eye(size + inputs)
                turn[size:, size:] = bases[h]
                turned = dynamics @ turn
                rows = bases[h].T @ weight[size:] @ turn + turned[:, size:].T @ ahead @ turned
                factor, gain, is_accurate = _minimise(rows, size)
                if not is_accurate:
                    return None
                gain = bases[h] @ gain
            factors[h], gains[h], policy[size:] = factor, gain, gain
            # As a sum of squares, the value cannot cancel, and feels an error in K only squared.
            closed = dynamics @ policy
            value = policy.T @ weight @ policy + closed.T @ ahead @ closed
            values[h] = (value + value.T) / 2
    if not (np.isfinite(gains).all() and np.isfinite(factors).all()):
        return None
    roots = np.linalg.inv(np.triu(factors))
    for h, basis in bases.items():
        roots[h] = basis @ roots[h]
    return Solution(gains, values, roots)


def _minimise(rows: Array, size: int) -> tuple[Array, Array, bool]:
    """From a step's input rows [N | M]: M's Cholesky factor, −M⁻¹ N, and whether to trust them."""
    block = rows[:, size:]
    factor, solution, failed = dposv(block, rows[:, :size])
    pivots = zip(factor.diagonal().tolist(), block.diagonal().tolist(), strict=True)
    return factor, -solution, not failed and all(p * p > _LEAST_PIVOT * d for p, d in pivots)


def second_moments(
    dynamics: Array, gains: Array, start: Array, noise_var: Array
) -> Iterator[Array]:
    """E[z zᵀ] at each step under u = Kₕ s."""
    size = len(dynamics)
    noise = np.diag(np.append(noise_var, np.zeros(size - len(noise_var))))
    policy, state = np.eye(dynamics.shape[1], size), start
    for gain in gains:
        policy[size:] = gain
        moment = policy @ state @ policy.T
        yield moment
        state = dynamics @ moment @ dynamics.T + noise


def curvature(dynamics: Array, solution: Solution, moments: Array, rows: Array) -> Array:
    """2 Σₕ DKₕᵀ (Mₕ ⊗ Sₕ) DKₕ: one block for the entries of D in each group of `rows` (g × r).

    DKₕ is from the differentiated Riccati recursion, and `moments` are the states' Sₕ.
    """
    size, width = dynamics.shape
    inputs, groups, picked = width - size, len(rows), rows.ravel()
    count = len(picked) * width
    # Derivatives are stacked as rows × entries of D × columns, so each product is one call.
    d_value, policy = np.zeros((size, count, size)), np.eye(width, size)
    blocks, push = np.zeros((groups, count // groups, count // groups)), dynamics[:, size:]
    each_input = np.arange(inputs)
    for h in reversed(range(len(moments) - 1)):  # the last input cannot depend on the model
        policy[size:] = solution.gains[h]
        closed, ahead = dynamics @ policy, solution.values[h + 1, picked]
        onward = ahead @ closed
        # d(P D Π), with the gains held still.
        inner = _right(d_value, closed)
        inner += (ahead.T[:, :, None, None] * policy).reshape(inner.shape)
        pull = _left(push.T, inner)  # −Mₕ dKₕ
        pull.reshape(inputs, -1, width, size)[each_input, :, size + each_input] += onward
        whitened = _left(solution.roots[h].T, pull)
        first, second = (
            x.swapaxes(0, 1).reshape(groups, count // groups, -1)
            for x in (_right(whitened, moments[h]), whitened)
        )
        blocks += first @ second.swapaxes(1, 2)
        if h:
            d_value = _left(closed.T, inner)
            d_value += (policy.T[:, None, :, None] * onward[:, None]).reshape(inner.shape)
    return blocks + blocks.swapaxes(1, 2)


def _left(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def _right(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)
