"""The cost of the steps beyond the look-ahead, as a quadratic in the last state.

It is the cost to go of a *tail* of further steps, each with the local model of the last stage that
has an input, and without the limits. So it follows a set point or a price as the plan does. On a
linear-quadratic problem it is exact, and any look-ahead gives the steady LQR.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, routine
from gym_taskexp.numerics.small_matrices import fill
from gym_taskexp.trajopt.sqp.qp import Factors, StagewiseQP, dot, solve_weighted

_SETTLED = 1e-4  # a change in the cost to go, as a share of its size
_LARGEST = 1e9  # the cost to go of a mode that no input can steady grows for ever


@inlined
def set_terminal_cost(
    qp: StagewiseQP, factors: Factors, variables: Array, last: int, tail: int, damping: float
) -> None:
    """Fill the `last` stage's Hessian and gradient with those of `tail` steps, which may be 0.

    Each step back is a program of two stages: the tail's, and then the cost to go so far. Both
    count the state from that of the tail's stage.
    """
    n = factors.solution.gains.shape[2]
    first = last - 1
    hessian = qp.hessians[last]
    gradient = qp.gradients[last]
    fill(hessian, 0.0)
    fill(qp.gradients[last : last + 1], 0.0)
    fill(qp.row_weights[:2], 0.0)
    fill(qp.row_forces[:2], 0.0)
    pair = StagewiseQP(
        qp.jacobians[first:],
        qp.hessians[first:],
        qp.gradients[first:],
        qp.residuals[first:],
        qp.row_weights,
        qp.row_forces,
        qp.steps,
        qp.row_steps,
        qp.multipliers[first:],
    )
    for i in range(n):
        qp.residuals[first, i] += variables[last, i] - variables[first, i]
    for _ in range(tail):
        solve_weighted(pair, factors, np.int64(2), damping, np.bool_(True))
        if not _take(factors.solution.values[0], factors.value_gradients[0], hessian, gradient):
            break
    for i in range(n):
        move = variables[last, i] - variables[first, i]
        qp.residuals[first, i] -= move
        for j in range(n):
            gradient[j] += hessian[j, i] * move


@routine
def _take(value: Array, slope: Array, hessian: Array, gradient: Array) -> bool:
    """Make the cost to go the terminal cost. Return whether to go on."""
    n = len(value)
    size = dot(slope[:n], slope) ** 0.5
    change = 0.0
    for i in range(n):
        size += value[i, i]
        change += abs(value[i, i] - hessian[i, i]) + abs(slope[i] - gradient[i])
    if not size < _LARGEST:
        return False
    for i in range(n):
        gradient[i] = slope[i]
        for j in range(n):
            hessian[i, j] = value[i, j]
    return change > _SETTLED * size
