"""The rates f(z) of one point.

Where they jump at a surface nᵀz = c, and point to it from both sides, the state slides along it, as
a mass does that friction holds at a speed of zero. Its rates are then Filippov's:

    f = f₋ + Σⱼ αⱼ (fⱼ₊ − f₋),     with each share αⱼ in [0, 1] such that nⱼᵀ f = 0.

f₋ is taken just below all the surfaces, and fⱼ₊ just above surface j. Once an αⱼ reaches 0 or 1,
the state leaves that surface.
"""

from __future__ import annotations

from typing import Any

from gym_taskexp.checks import Array
from gym_taskexp.compile import call, inner_kernel, routine
from gym_taskexp.models.stiff.solver import Solver, add_scaled, copy, dot

_MOST_SWEEPS = 500
_SHARE_TOLERANCE = 1e-13
_DEPARTURE = 4.0  # margins from a surface, beyond which a state has left it


@inner_kernel
def rates_at(model: Any, solver: Solver, state: Array, out: Array) -> None:
    if solver.surfaces.count:
        _sliding_rates(model, solver, state, out)
    else:
        _free_rates(model, solver, state, out)


@inner_kernel
def leaves_a_surface(solver: Solver) -> bool:
    """Let go of one that no longer holds the state, at which the rates were last taken.

    Later surfaces were measured along it, so they go too, and are found again if they matter.
    """
    surfaces = solver.surfaces
    for j in range(surfaces.count):
        distance = dot(surfaces.normals[j], solver.state, solver.size) - surfaces.levels[j]
        departure = _DEPARTURE * surfaces.margins[j]
        if abs(distance) < departure:
            if 0.0 < surfaces.shares[j] < 1.0:
                continue
            beside = departure if surfaces.shares[j] > 0.5 else -departure
            add_scaled(solver.state, surfaces.directions[j], beside - distance, solver.size)
        surfaces.count = j
        return True
    return False


@inner_kernel
def _free_rates(model: Any, solver: Solver, state: Array, out: Array) -> None:
    equations = solver.equations
    dx = model.state_dim
    for i in range(dx):
        equations.arguments[i, 0] = state[i]
    if model.has_ramps:
        out[dx] = 1.0
        for i in range(model.argument_rows - dx):
            equations.arguments[dx + i, 0] = (
                equations.first_drive[i] + state[dx] * equations.ramps[i]
            )
    call(model.function, equations.arguments, equations.theta, 0, equations.results)
    for i in range(dx):
        out[i] = equations.duration * equations.results[i, 0]


@inner_kernel
def _sliding_rates(model: Any, solver: Solver, state: Array, out: Array) -> None:
    size = solver.size
    surfaces = solver.surfaces
    below = surfaces.point
    copy(state, below, size)
    for j in range(surfaces.count):
        distance = dot(surfaces.normals[j], state, size) - surfaces.levels[j]
        add_scaled(below, surfaces.directions[j], -distance - surfaces.margins[j], size)
    for j in range(surfaces.count):
        for i in range(size):  # `out` serves as the point above
            out[i] = below[i] + 2 * surfaces.margins[j] * surfaces.directions[j, i]
        _free_rates(model, solver, out, surfaces.above_rates)
        copy(surfaces.above_rates, surfaces.jumps[j], size)
    _free_rates(model, solver, below, out)
    for j in range(surfaces.count):
        add_scaled(surfaces.jumps[j], out, -1.0, size)
    _add_shares_of_jumps(surfaces, out, size)


@routine
def _add_shares_of_jumps(surfaces: Any, rates: Array, size: int) -> None:
    """Turn f₋ into f, by projected Gauss-Seidel sweeps over α."""
    shares = surfaces.shares
    for j in range(surfaces.count):
        shares[j] = 0.0
    for _ in range(_MOST_SWEEPS):
        largest_change = 0.0
        for j in range(surfaces.count):
            drift = dot(surfaces.normals[j], rates, size)
            restoring = -dot(surfaces.normals[j], surfaces.jumps[j], size)
            share = 1.0 * (drift > 0)
            if restoring > 0:
                share = min(max(shares[j] + drift / restoring, 0.0), 1.0)
            add_scaled(rates, surfaces.jumps[j], share - shares[j], size)
            largest_change = max(largest_change, abs(share - shares[j]))
            shares[j] = share
        if surfaces.count == 1 or largest_change < _SHARE_TOLERANCE:
            break
    for j in range(surfaces.count):
        if 0.0 < shares[j] < 1.0:  # or rounding would pass for a motion
            add_scaled(rates, surfaces.directions[j], -dot(surfaces.normals[j], rates, size), size)
