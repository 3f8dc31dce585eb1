"""Finds where the rates jump, by bisection, since the user's function does not say.

A jump is a change that stays as the bracket around it shrinks to nothing. Its surface is taken to
be a plane, as that of sign(v) or of sign(v₁ − v₂) is.
"""

from __future__ import annotations

from typing import Any

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, routine
from gym_taskexp.models.stiff.extrapolation import allowed_error, nonlinear_change
from gym_taskexp.models.stiff.field import rates_at
from gym_taskexp.models.stiff.solver import Solver, add_scaled, copy, dot

_LEAST_JUMP = 1e-4  # of the rate
# Widths of a bracket, as shares of its first. At the first, a smooth change is even along it.
_SMOOTH_WIDTH = 2.0**-8
_FINE_WIDTH = 2.0**-44
_AIM = 1 / 64  # the width that serves to aim at a jump, as a share of the way there
# Of each state's size: how far beside a surface its sides are, and how far along it is followed.
_MARGIN = 1e-10
_SHIFT = 1e-2
_REACHES = (_MARGIN, 0.03, 1.0, 30.0, 1000.0)  # within which it is then looked for


@inner_kernel
def has_jump_ahead(model: Any, solver: Solver, h: float) -> bool:
    """Whether an Euler step of length `h` meets one. The bracket then holds it."""
    bracket = solver.bracket
    for i in range(solver.size):
        bracket.near[i] = solver.state[i]
        bracket.far[i] = solver.state[i] + h * solver.rates[i]
    _open_bracket(model, solver)
    while bracket.width > max(min(_SMOOTH_WIDTH, _AIM * bracket.share), _FINE_WIDTH):
        if not _narrow_bracket(model, solver, bracket.width / 2):
            return False
    return not is_within_reach(solver, h) or _narrow_bracket(model, solver, _FINE_WIDTH)


@inner_kernel
def is_within_reach(solver: Solver, h: float) -> bool:
    """Whether that Euler step is accurate enough as far as the bracket."""
    length = solver.bracket.share * h
    for i in range(solver.size):
        error = length / 2 * abs(solver.bracket.near_rates[i] - solver.rates[i])
        if error > allowed_error(solver, i, length * solver.rates[i], length):
            return False
    return True


@inner_kernel
def add_surface(model: Any, solver: Solver, h: float) -> None:
    """Move the state to the jump that the bracket holds, and record that jump's surface."""
    size = solver.size
    bracket = solver.bracket
    surfaces = solver.surfaces
    correction = solver.substep.move  # from Euler's rule to the trapezoidal one, along the surface
    for i in range(size):
        fastest = max(abs(bracket.near_rates[i]), abs(bracket.far_rates[i]))
        bracket.sizes[i] = abs(bracket.near[i]) + h * fastest
        solver.state[i] = bracket.far[i]
        correction[i] = bracket.share * h / 2 * (bracket.near_rates[i] - solver.rates[i])
    pivot = _deciding_state(model, solver)
    if bracket.near[pivot] * bracket.far[pivot] <= 0:
        solver.state[pivot] = 0.0

    row = surfaces.count
    surfaces.margins[row] = 0.0
    for i in range(size):
        surfaces.directions[row, i] = 1.0 if i == pivot else 0.0
        surfaces.normals[row, i] = 1.0 if i == pivot else -_slope(model, solver, pivot, i)
        surfaces.margins[row] += _MARGIN * abs(surfaces.normals[row, i]) * bracket.sizes[i]
    for j in range(row):
        overlap = surfaces.normals[j, pivot]
        add_scaled(surfaces.directions[row], surfaces.directions[j], -overlap, size)
    surfaces.levels[row] = dot(surfaces.normals[row], solver.state, size)
    surfaces.count += 1
    across = dot(surfaces.normals[row], correction, size)
    add_scaled(correction, surfaces.directions[row], -across, size)
    add_scaled(solver.state, correction, 1.0, size)


@inner_kernel
def _open_bracket(model: Any, solver: Solver) -> None:
    """Take the rates at its ends."""
    bracket = solver.bracket
    bracket.share = 0.0
    bracket.width = 1.0
    rates_at(model, solver, bracket.near, bracket.near_rates)
    rates_at(model, solver, bracket.far, bracket.far_rates)
    for i in range(solver.size):
        fastest = max(abs(solver.rates[i]), abs(bracket.near_rates[i]), abs(bracket.far_rates[i]))
        bracket.least_jumps[i] = _LEAST_JUMP * fastest + solver.rate_rounding[i]


@inner_kernel
def _narrow_bracket(model: Any, solver: Solver, width: float) -> bool:
    """Keep the half in which the rates change more, down to `width`. False if it has no jump."""
    size = solver.size
    bracket = solver.bracket
    while bracket.width > width:
        bracket.width /= 2
        for i in range(size):
            bracket.middle[i] = (bracket.near[i] + bracket.far[i]) / 2
        rates_at(model, solver, bracket.middle, bracket.middle_rates)
        before = _jump_size(solver, bracket.near, bracket.near_rates)
        after = _jump_size(solver, bracket.far, bracket.far_rates)
        is_even = bracket.width == _SMOOTH_WIDTH and max(before, after) < 2 * min(before, after)
        if is_even or max(before, after) < 1.0:
            return False
        if before >= after:
            copy(bracket.middle, bracket.far, size)
            copy(bracket.middle_rates, bracket.far_rates, size)
        else:
            copy(bracket.middle, bracket.near, size)
            copy(bracket.middle_rates, bracket.near_rates, size)
            bracket.share += bracket.width
    return True


@routine
def _jump_size(solver: Solver, state: Array, rates: Array) -> float:
    """From the bracket's middle to `state`, as a multiple of the least that counts. NaN is none."""
    bracket = solver.bracket
    largest = 0.0
    for i in range(solver.size):
        change = nonlinear_change(solver, i, bracket.middle, bracket.middle_rates, state, rates)
        if abs(change) > largest * bracket.least_jumps[i]:
            largest = abs(change) / bracket.least_jumps[i]
    return largest


@inner_kernel
def _deciding_state(model: Any, solver: Solver) -> int:
    """Walk from the bracket's near end to its far one, a state at a time, to see which jumps."""
    bracket = solver.bracket
    pivot = 0
    largest = 0.0
    copy(bracket.near, bracket.middle, solver.size)
    for i in range(solver.size):
        bracket.middle[i] = bracket.far[i]
        rates_at(model, solver, bracket.middle, bracket.middle_rates)
        size = _jump_size(solver, bracket.near, bracket.near_rates)
        copy(bracket.middle_rates, bracket.near_rates, solver.size)
        if size > largest:
            pivot = i
            largest = size
    return pivot


@inner_kernel
def _slope(model: Any, solver: Solver, pivot: int, other: int) -> float:
    """How far the state `pivot` moves along the surface, for each unit of the state `other`."""
    bracket = solver.bracket
    sizes = bracket.sizes
    shift = _SHIFT * (sizes[other] if sizes[other] > 0 else sizes[pivot])
    for reach in _REACHES:
        for i in range(solver.size):
            bracket.near[i] = bracket.far[i] = solver.state[i] + (shift if i == other else 0.0)
        bracket.near[pivot] -= reach * sizes[pivot]
        bracket.far[pivot] += reach * sizes[pivot]
        _open_bracket(model, solver)
        is_in_place = reach == _MARGIN
        if _narrow_bracket(model, solver, 0.5 if is_in_place else _FINE_WIDTH):
            return 0.0 if is_in_place else (bracket.far[pivot] - solver.state[pivot]) / shift
    return 0.0
