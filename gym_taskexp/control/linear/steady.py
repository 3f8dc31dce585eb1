"""The cost to go of a linear-quadratic problem that never changes and never ends.

It is the limit of the Riccati recursion, which also serves where the algebraic equation has no
stabilising solution: with the constant 1 in the state, a load, or a state that may run on.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.state_space import over_steps
from gym_taskexp.numerics.riccati import RiccatiSolution, solve_quickly
from gym_taskexp.sizes import MAX_NUMBERS

_FIRST_STEPS = 64
_MOST_STEPS = 2**18
_MOST_WORK = 1e10  # multiplications
_SETTLED = 1e-10


def steady_value(dynamics: Array, weights: Array) -> Array | None:
    """P of one D and one W, from so far before the end that the gains have settled.

    Where they never do, it is from the furthest that was reached. None if there is no minimum.
    """
    size, width = dynamics.shape
    steps = max(_FIRST_STEPS, 2 * size)  # longer than any dead time
    steps_left = min(_MOST_STEPS, _MOST_WORK / width**3)
    first = latest = _recurse(dynamics, weights, np.zeros((size, size)), steps)
    while first is not None and latest is not None and steps_left > 0:
        steps = min(2 * steps, MAX_NUMBERS // width**2)
        steps_left -= steps
        further = _recurse(dynamics, weights, latest.values[0], steps)
        if further is None:
            break
        # What the change in each column of the gains would cost, against that column's own cost.
        change = np.linalg.solve(further.roots[0], further.gains[0] - latest.gains[0])
        latest = further
        if (np.square(change).sum(axis=0) <= _SETTLED**2 * abs(first.values[0].diagonal())).all():
            break
    return None if latest is None else latest.values[0]


def with_cost_to_go(weights: Array, last_dynamics: Array, value: Array) -> Array:
    """Each step's W, with the cost sᵀ P s of the state after the last step added to that step's."""
    weights = weights.copy()
    weights[-1] += last_dynamics.T @ value @ last_dynamics
    return weights


def _recurse(dynamics: Array, weights: Array, value: Array, steps: int) -> RiccatiSolution | None:
    with np.errstate(all="ignore"):
        by_step = with_cost_to_go(over_steps(weights[None], steps), dynamics, value)
    solution = solve_quickly(dynamics, by_step)
    return solution if solution is not None and np.isfinite(solution.values[0]).all() else None
