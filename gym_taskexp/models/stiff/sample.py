"""Takes each point across a sample by L-stable substeps, and stops at each jump in its rates.

Points meet jumps at different times, so each has substeps of its own. These only halve and double,
or aim at a jump. So neighbouring points nearly always take matching ones, and the differences
between them are smooth.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, inner_kernel, kernel
from gym_taskexp.models.layout import interval_row, ramp_rows
from gym_taskexp.models.stiff.extrapolation import (
    damps_fast_modes,
    factorise_step,
    take_jacobian,
    try_substep,
)
from gym_taskexp.models.stiff.field import leaves_a_surface, rates_at
from gym_taskexp.models.stiff.jumps import add_surface, has_jump_ahead, is_within_reach
from gym_taskexp.models.stiff.solver import Solver, add_scaled, has_room_for, new_solver
from gym_taskexp.numerics.lu import solve

_SHORTEST = 2.0**-50  # of the interval
_BLOW_UP = 2.0**-40  # a time in which no solution that lasts grows manyfold
# Errors, as multiples of what is allowed, at which a substep is quartered, doubled and quadrupled.
_LARGE_ERROR = 16.0
_SMALL_ERROR = 0.05
_TINY_ERROR = 0.002
_LARGEST_GROWTH = 4.0
_APPROACH = 0.95  # of the way to a jump
# The most tries of a substep, and jumps, in any interval, and for each sample time that it lasts.
_MOST_TRIES = 4096
_TRIES_A_SAMPLE = 30
_MOST_JUMPS = 50
_BLIND_STEPS = 4096


# Numba hands a caller's options down. This allocates, though its caller may not. And were its parts
# all inlined, they would take ten times as long to compile.
@functools.partial(kernel, _nrt=True, forceinline=False)
def stiff_step(model: Any, points: Array, theta: Array, states: Array, drives: Array) -> None:
    """Step the `points` that are NaN, from the sample's first `states` and first [u, d]."""
    solvers = new_solver()
    for k in range(points.shape[1]):
        if not np.isnan(points[0, k]):
            continue
        solver = solvers[0]
        interval = interval_row(model, points)[k] if model.has_interval else 1.0
        has_value = has_room_for(model)
        if has_value:
            _load_point(model, solver, points, theta, states, drives, k)
            solver.equations.duration = model.sample_time * interval
            has_value = interval == 0 or _cross_sample(model, solver, interval)
        for i in range(model.state_dim):
            points[i, k] = solver.state[i] if has_value else np.nan


@inlined
def _load_point(
    model: Any, solver: Solver, points: Array, theta: Array, states: Array, drives: Array, k: int
) -> None:
    equations = solver.equations
    dx = model.state_dim
    solver.size = dx + model.has_ramps
    solver.surfaces.count = 0
    for i in range(solver.size):
        solver.first_state[i] = solver.state[i] = states[i, k] if i < dx else 0.0
    for i in range(len(theta)):
        equations.theta[i] = theta[i, k % theta.shape[1]]
    for i in range(model.argument_rows - dx):
        equations.first_drive[i] = equations.arguments[dx + i, 0] = drives[i, k]
        equations.ramps[i] = ramp_rows(model, points)[i, k] if model.has_ramps else 0.0


@inlined
def _cross_sample(model: Any, solver: Solver, interval: float) -> bool:
    """Move the state to the sample's end. False if the equations have no solution up to it."""
    left = 1.0
    length = 1.0
    longest_taken = 0.0  # since the last jump, which may set off any mode
    before_jump = np.inf
    jumps = 0
    has_moved = True
    nears_jump = False
    for _ in range(int(_MOST_TRIES + _TRIES_A_SAMPLE * min(interval, 1e6))):
        if left <= 0:
            return True
        h = min(length, left, before_jump)
        is_aimed = h == before_jump
        before_jump = np.inf
        if has_moved and not _linearise(model, solver, h):
            return False
        has_moved = False

        error = 0.0
        if not nears_jump:
            is_leap = h > max(_LARGEST_GROWTH * longest_taken, _SHORTEST)
            if is_leap and not damps_fast_modes(solver, h):
                length = h / 2
                continue
            error = try_substep(model, solver, h)
            # The shortest substep may have any error, as where a tank runs dry, but for a blow-up.
            is_forced = h <= _SHORTEST and error < np.inf and damps_fast_modes(solver, _BLOW_UP)
            if error <= 1.0 or is_forced:
                add_scaled(solver.state, solver.substep.move, 1.0, solver.size)
                left -= h
                longest_taken = max(longest_taken, h)
                has_moved = True
                nears_jump = is_aimed
                if error < _SMALL_ERROR and not is_aimed:
                    length *= _LARGEST_GROWTH if error < _TINY_ERROR else 2.0
                continue
            if h <= _SHORTEST:
                return False

        nears_jump = False
        if is_aimed or not has_jump_ahead(model, solver, h):
            if error > 1.0:
                length = h / (2.0 if error < _LARGE_ERROR or is_aimed else 4.0)
        elif not is_within_reach(solver, h):
            before_jump = _APPROACH * solver.bracket.share * h
        elif jumps > _MOST_JUMPS + interval or solver.surfaces.count == solver.size:
            break
        else:
            left -= solver.bracket.share * h
            add_surface(model, solver, h)
            longest_taken = 0.0
            jumps += 1
            has_moved = True
    if jumps and left > 0:
        _step_blindly(model, solver, left)
    return jumps > 0 or left <= 0


@inner_kernel
def _linearise(model: Any, solver: Solver, h: float) -> bool:
    """False if the rates have no value."""
    while True:
        rates_at(model, solver, solver.state, solver.rates)
        if not leaves_a_surface(solver):
            break
    for i in range(solver.size):
        if not abs(solver.rates[i]) < np.inf:
            return False
    take_jacobian(model, solver, h)
    return True


@inner_kernel
def _step_blindly(model: Any, solver: Solver, left: float) -> None:
    """Chatter across jumps that come without end, or that hold the state on a curved surface."""
    substep = solver.substep
    solver.surfaces.count = 0
    factorise_step(solver, left / _BLIND_STEPS)
    for _ in range(_BLIND_STEPS):
        rates_at(model, solver, solver.state, substep.rates)
        solve(substep.factors, substep.pivots, substep.rates, solver.size)
        add_scaled(solver.state, substep.rates, 1.0, solver.size)
