"""The gains of least mean cost over many linear systems, which share one filter.

The mean cost is quadratic in any one step's gains. So a sweep goes from the last step back, and at
each takes a preconditioned gradient step of the best length. No step can raise the mean.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.closed_loop import LinearLoop
from gym_taskexp.control.robust_loss import loss_threshold, robust_weights
from gym_taskexp.numerics.linalg import diagonal, transposed

_MOST_SWEEPS = 8
_SETTLED = 0.03  # a sweep's reduction of the cost, as a share of all sweeps'


def least_mean_gains(loop: LinearLoop) -> Array:
    """Improve on the gains of `loop.law`. Systems that diverge are zeroed in `loop`."""
    gains = loop.law.gains.copy()
    shares = np.ones(len(loop.transitions))
    threshold = None
    total_reduction = 0.0
    for _ in range(_MOST_SWEEPS):
        moments, costs = _moments_and_costs(loop, gains)
        threshold = threshold or loss_threshold(costs)
        shares = np.where(shares > 0, robust_weights(costs, threshold), 0.0)
        # A system that has diverged counts for nothing, and must not leave NaN in the sums.
        loop.transitions[shares == 0] = 0.0
        moments[:, shares == 0] = 0.0
        reduction = _sweep(loop, gains, moments, shares)
        total_reduction += reduction
        if not reduction > _SETTLED * total_reduction:
            break
    return gains


def _moments_and_costs(loop: LinearLoop, gains: Array) -> tuple[Array, Array]:
    """E[q qᵀ] before each input is set (steps × systems × …), and each system's cost."""
    moments = np.empty((len(gains), *loop.transition(0).shape))
    costs = np.zeros(len(loop.transitions))
    for h, (before, after) in enumerate(loop.moments(gains)):
        moments[h] = before
        costs += np.tensordot(after[:, loop.z, loop.z], loop.weights[h])
    return moments, costs


def _sweep(loop: LinearLoop, gains: Array, moments: Array, shares: Array) -> float:
    """Change `gains` in place, and return how far the costs fell, weighted by `shares`."""
    # With r for what the gains multiply, these are each system's share of E[q rᵀ] and E[r rᵀ].
    cross_moments = moments[..., loop.gain_columns]
    cross_moments *= shares[:, None, None]
    regressor_moments = cross_moments[:, :, loop.gain_columns]
    inverse_moments = _pseudo_inverses(regressor_moments.sum(axis=1))

    cost_to_go = np.zeros_like(loop.transition(0))
    reduction = 0.0
    for h in reversed(range(len(gains))):
        cost_to_go[:, loop.z, loop.z] += loop.weights[h]
        input_rows = cost_to_go[:, loop.inputs]
        gradient = (input_rows @ loop.feedback(gains[h]) @ cross_moments[h]).sum(axis=0)
        input_blocks = input_rows[:, :, loop.inputs]
        mean_block = np.tensordot(shares, input_blocks, 1)
        if not (np.isfinite(gradient).all() and np.linalg.slogdet(mean_block)[0] > 0):
            return np.nan

        direction = np.linalg.solve(mean_block, gradient @ inverse_moments[h])
        slope = np.vdot(gradient, direction)
        curvature = np.vdot((input_blocks @ direction @ regressor_moments[h]).sum(0), direction)
        if curvature > 0:
            gains[h] -= slope / curvature * direction
            reduction += slope**2 / curvature

        onward = loop.feedback(gains[h])
        if not loop.sees_state:
            onward = onward @ loop.correction(h)[0]
        onward = onward @ loop.transition(max(h - 1, 0))
        cost_to_go = transposed(onward) @ cost_to_go @ onward
    return reduction


def _pseudo_inverses(moments: Array) -> Array:
    """They are taken at unit diagonal. Gains stay as they are where the state never goes."""
    squares = diagonal(moments)
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    scales = scales[:, :, None] * scales[:, None]
    return np.linalg.pinv(np.nan_to_num(moments * scales), 1e-9, hermitian=True) * scales
