"""An L-stable substep: linearly implicit Euler steps, extrapolated to a step length of zero.

With A the Jacobian at its start, a substep of length h is crossed in n = 2, 3, 4 and 5 steps of

    z ← z + (n/h I − A)⁻¹ f(z).

The cubic in 1/n through the four results gives one of fourth order at 1/n = 0, and the parabola
through the last three an estimate of its error. That order holds for any A, so differences serve.
This is Deuflhard's method, as in Hairer and Wanner's SEULEX, at a fixed order.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, routine
from gym_taskexp.models.stiff.field import rates_at
from gym_taskexp.models.stiff.solver import Solver, add_scaled, copy, dot
from gym_taskexp.numerics.lu import eliminate_column, factorise, solve

_STEP_COUNTS = (2, 3, 4, 5)
_CUBIC_WEIGHTS = (-4 / 3, 27 / 2, -32.0, 125 / 6)
_PARABOLA_WEIGHTS = (0.0, 9 / 2, -16.0, 25 / 2)
_FIFTH_DIFFERENCE = (-1.0, 5.0, -10.0, 10.0, -5.0, 1.0)
_TOLERANCE = 3e-5  # of how far a state has moved
_ROUNDING = 1e-11  # of a state
_RATE_ROUNDING = 1e-13  # of the terms of a rate
_TINY = 1e-280
_DIFFERENCE_STEP = 1e-6
# A mode that turns or grows by no more than this in a substep shows in the estimate of the error.
_VISIBLE_EXPONENT = 8.0


@inner_kernel
def take_jacobian(model: Any, solver: Solver, h: float) -> None:
    """By the lesser of two differences in a row, since either may span a jump."""
    size = solver.size
    state = solver.state
    point = solver.substep.point
    rates = solver.substep.rates
    changes = solver.substep.move
    copy(state, point, size)
    for j in range(size):
        scale = abs(state[j]) + h * abs(solver.rates[j])
        step = _DIFFERENCE_STEP * (scale if scale > _TINY else 1.0)
        least_change = np.inf
        for i in range(size):
            solver.jacobian[i, j] = 0.0
            rates[i] = solver.rates[i]
        for _ in range(2):
            point[j] += step
            copy(rates, changes, size)
            rates_at(model, solver, point, rates)
            add_scaled(changes, rates, -1.0, size)
            change = dot(changes, changes, size)
            if change < least_change:
                least_change = change
                for i in range(size):
                    solver.jacobian[i, j] = -changes[i] / step
        point[j] = state[j]
    for i in range(size):
        terms = 0.0
        for j in range(size):
            terms += abs(solver.jacobian[i, j] * state[j])
        solver.rate_rounding[i] = _RATE_ROUNDING * terms + _TINY


@inner_kernel
def damps_fast_modes(solver: Solver, h: float) -> bool:
    """Whether each mode that is too fast for a substep of length `h` surely dies out within it.

    The method damps them all, also one that should ring on or grow. None does if the diagonal of
    A dominates in some units of the states, which is so if all the pivots below are positive.
    """
    comparison = solver.substep.factors
    for i in range(solver.size):
        for j in range(solver.size):
            comparison[i, j] = -abs(solver.jacobian[i, j])
        comparison[i, i] = _VISIBLE_EXPONENT / h - solver.jacobian[i, i]
    for j in range(solver.size):
        if comparison[j, j] <= 0:
            return False
        eliminate_column(comparison, j, solver.size)
    return True


@inner_kernel
def try_substep(model: Any, solver: Solver, h: float) -> float:
    """Fill the substep's `move`, and return its error as a multiple of what is allowed.

    The extrapolation is blind to a jump or a kink near either end. So the error also counts the
    `roughness` of the finest crossing: the fifth difference of the rates' nonlinear part.
    """
    size = solver.size
    substep = solver.substep
    point = substep.point
    rates = substep.rates
    for i in range(size):
        substep.move[i] = substep.error[i] = substep.roughness[i] = 0.0
    for level, steps in enumerate(_STEP_COUNTS):
        is_finest = steps == _STEP_COUNTS[-1]
        factorise_step(solver, h / steps)
        copy(solver.state, point, size)
        copy(solver.rates, rates, size)
        for step in range(1, steps + 1):
            solve(substep.factors, substep.pivots, rates, size)
            add_scaled(point, rates, 1.0, size)
            if is_finest or step < steps:
                rates_at(model, solver, point, rates)
            if is_finest:
                for i in range(size):
                    rest = nonlinear_change(solver, i, solver.state, solver.rates, point, rates)
                    substep.roughness[i] += _FIFTH_DIFFERENCE[step] * rest
        for i in range(size):
            move = point[i] - solver.state[i]
            substep.move[i] += _CUBIC_WEIGHTS[level] * move
            substep.error[i] += (_CUBIC_WEIGHTS[level] - _PARABOLA_WEIGHTS[level]) * move
    solve(substep.factors, substep.pivots, substep.roughness, size)

    largest = 0.0
    for i in range(size):
        allowed = allowed_error(solver, i, substep.move[i], h)
        error = (abs(substep.error[i]) + abs(substep.roughness[i])) / allowed
        largest = max(largest, error) if error < np.inf else np.inf
    return largest


@inner_kernel
def factorise_step(solver: Solver, length: float) -> None:
    """Leave the factors of I / `length` − A in the substep."""
    factors = solver.substep.factors
    for i in range(solver.size):
        for j in range(solver.size):
            factors[i, j] = -solver.jacobian[i, j]
        factors[i, i] += 1.0 / length
    factorise(factors, solver.substep.pivots, solver.size)


@routine
def allowed_error(solver: Solver, i: int, move: float, h: float) -> float:
    """That of state `i`, in a substep of length `h` that changes it by `move`."""
    moved = abs(solver.state[i] - solver.first_state[i]) + abs(move)
    return _TOLERANCE * moved + _ROUNDING * abs(solver.state[i]) + h * solver.rate_rounding[i]


@routine
def nonlinear_change(
    solver: Solver, i: int, state: Array, rates: Array, next_state: Array, next_rates: Array
) -> float:
    """The change in rate `i` from one state to the next, less what the Jacobian predicts."""
    change = next_rates[i] - rates[i]
    for j in range(solver.size):
        change -= solver.jacobian[i, j] * (next_state[j] - state[j])
    return change
