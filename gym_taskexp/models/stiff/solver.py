"""The record in which one point at a time is integrated.

Time runs from 0 to 1 over a sample. The state z is x, followed by the time if u or d ramps, and
fills the first `size` entries of each vector. A record passes between kernels as one pointer.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, routine
from gym_taskexp.models.greybox import MAX_PARAMETERS, MAX_STATES
from gym_taskexp.sizes import MAX_VARIABLES

Solver = Any

_SIZE = MAX_STATES + 1
_DRIVES = 2 * MAX_VARIABLES
_VECTOR = "f8", (_SIZE,)
_MATRIX = "f8", (_SIZE, _SIZE)

# The point's θ, and the course of its [u, d] over the sample.
_EQUATIONS = [
    ("theta", "f8", (MAX_PARAMETERS,)),
    ("first_drive", "f8", (_DRIVES,)),
    ("ramps", "f8", (_DRIVES,)),
    ("duration", "f8"),  # in the unit of the user's time
    ("arguments", "f8", (_SIZE + _DRIVES, 1)),
    ("results", "f8", (_SIZE, 1)),
]
# The `count` surfaces nⱼᵀz = cⱼ that the state is on, one a row.
_SURFACES = [
    ("count", "i8"),
    ("normals", *_MATRIX),
    ("levels", *_VECTOR),
    ("margins", *_VECTOR),  # how far beside a surface the rates of its sides are taken
    ("directions", *_MATRIX),  # along which nⱼᵀz grows by 1, and that of the others stays
    ("shares", *_VECTOR),  # of each jump, where the rates were last taken
    ("jumps", *_MATRIX),
    ("point", *_VECTOR),
    ("above_rates", *_VECTOR),
]
# The `move` over a substep, and room to find it in.
_SUBSTEP = [
    *((name, *_VECTOR) for name in ("move", "error", "roughness", "point", "rates")),
    ("factors", *_MATRIX),
    ("pivots", "i8", (_SIZE,)),
]
# Two states on either side of a jump, with their rates, and room to narrow them down in.
_BRACKET = [
    *((name, *_VECTOR) for name in ("near", "middle", "far", "least_jumps", "sizes")),
    *((name, *_VECTOR) for name in ("near_rates", "middle_rates", "far_rates")),
    # Where it begins and how wide it is, as shares of what it was at first.
    ("share", "f8"),
    ("width", "f8"),
]
_SOLVER = np.dtype(
    [
        ("size", "i8"),
        ("first_state", *_VECTOR),  # at the sample's start
        ("state", *_VECTOR),  # at the substep's start, as are the next three
        ("rates", *_VECTOR),
        ("rate_rounding", *_VECTOR),  # what is left of a rate whose terms cancel
        ("jacobian", *_MATRIX),
        ("equations", _EQUATIONS),
        ("surfaces", _SURFACES),
        ("substep", _SUBSTEP),
        ("bracket", _BRACKET),
    ],
    align=True,
)


@inlined
def new_solver() -> Array:
    """An array of one record, which must outlive the record's use."""
    return np.empty(1, _SOLVER)


@routine
def has_room_for(model: Any) -> bool:
    drives = model.argument_rows - model.state_dim
    return model.state_dim < _SIZE and model.parameter_rows <= MAX_PARAMETERS and drives <= _DRIVES


@routine
def dot(left: Array, right: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@routine
def copy(source: Array, target: Array, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@routine
def add_scaled(target: Array, vector: Array, factor: float, size: int) -> None:
    for i in range(size):
        target[i] += factor * vector[i]
