"""The algebra of finite-horizon LQR with an affine term.

With s = [x, 1] and z = [s, u], the dynamics are s' = D z + w and a controller is u = K[h] s.
Callers measure x and u from a centre near where they move, so that no large offset is squared.
"""

from __future__ import annotations

import itertools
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
    groups, count = len(rows), rows.shape[1] * dynamics.shape[1]
    blocks = np.zeros((groups, count, count))
    pulls = _pulls_by_sums if is_wide(dynamics, len(moments)) else _pulls_by_recursion
    for h, pull in pulls(dynamics, solution, rows.ravel()):
        whitened = _left(solution.roots[h].T, pull)
        first, second = (
            x.swapaxes(0, 1).reshape(groups, count, -1)
            for x in (_right(whitened, moments[h]), whitened)
        )
        blocks += first @ second.swapaxes(1, 2)
    return blocks + blocks.swapaxes(1, 2)


def is_wide(dynamics: Array, horizon: int) -> bool:
    """Whether H² n³ work, for sums over the later steps, is less than the recursion's H n⁵."""
    size, width = dynamics.shape
    return horizon * (width - size + 1) < 2 * size**2


def _pulls_by_recursion(
    dynamics: Array, solution: Solution, rows: Array
) -> Iterator[tuple[int, Array]]:
    """Each h with −Mₕ dKₕ, as inputs × entries of D in `rows` × columns."""
    size, width = dynamics.shape
    # Derivatives are stacked as rows × entries of D × columns, so each product is one call.
    d_value, policy = np.zeros((size, len(rows) * width, size)), np.eye(width, size)
    push, each_input = dynamics[:, size:], np.arange(width - size)
    for h in reversed(range(len(solution.gains) - 1)):  # the last input cannot depend on the model
        policy[size:] = solution.gains[h]
        closed, ahead = dynamics @ policy, solution.values[h + 1, rows]
        onward = ahead @ closed
        # d(P D Π), with the gains held still.
        inner = _right(d_value, closed)
        inner += (ahead.T[:, :, None, None] * policy).reshape(inner.shape)
        pull = _left(push.T, inner)
        pull.reshape(width - size, -1, width, size)[each_input, :, size + each_input] += onward
        yield h, pull
        if h:
            d_value = _left(closed.T, inner)
            d_value += (policy.T[:, None, :, None] * onward[:, None]).reshape(inner.shape)


def _pulls_by_sums(dynamics: Array, solution: Solution, rows: Array) -> Iterator[tuple[int, Array]]:
    """The same. For entry (r, c), each later step adds a bᵀ + b aᵀ to dP: a from c, b from r."""
    (size, width), steps = dynamics.shape, len(solution.gains) - 1
    inputs, policy, push = width - size, np.eye(width, size), dynamics[:, size:]
    # For each later step: all a and then all b, carried back to this step, and their input parts.
    factors, pushed = (np.empty((steps, width + len(rows), n)) for n in (size, inputs))
    for h in reversed(range(steps)):
        policy[size:] = solution.gains[h]
        closed, ahead, later = dynamics @ policy, solution.values[h + 1, rows], factors[h + 1 :]
        if len(later):
            pushed[h + 1 :], later[:] = _right(later, push), _right(later, closed)
        factors[h, :width], factors[h, width:] = policy, ahead @ closed
        pushed[h, :width], pushed[h, width:] = np.eye(width, inputs, -size), ahead @ push
        by_row, by_column = (
            pushed[h:, one].reshape(steps - h, -1).T @ factors[h:, other].reshape(steps - h, -1)
            for one, other in itertools.permutations([slice(width, None), slice(width)])
        )
        pull = by_row.reshape(-1, inputs, width, size).swapaxes(0, 1).copy()
        pull += by_column.reshape(width, inputs, -1, size).transpose(1, 2, 0, 3)
        yield h, pull.reshape(inputs, -1, size)


def _left(matrix: Array, stack: Array) -> Array:
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def _right(stack: Array, matrix: Array) -> Array:
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], -1)
