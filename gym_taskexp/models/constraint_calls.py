"""How a kernel evaluates a task's constraints. `gym_taskexp.constraints` defines them.

Points and θ are as a model takes them. `work` has `ConstraintRows.work_rows` rows, and both it and
`out` have as many columns as the points.
"""

from __future__ import annotations

from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, exists, routine
from gym_taskexp.models.calls import sense


class ConstraintHandle(NamedTuple):
    """What a kernel takes in place of the rows. It lasts for one kernel's call.

    model, model_under_new_input: its sensors feel the input that acted last, or that acts next.
    states, outputs, feedthrough: the indices of the bounded states, of the bounded outputs, and of
        those among them that feel the input.
    function: the user's `constraints`, or `NO_FUNCTION`.
    quantities, signs, bounds: row r is signs[r] (q[quantities[r]] − bounds[r]).
    """

    model: Handle
    model_under_new_input: Handle
    states: Array
    outputs: Array
    feedthrough: Array
    function: Handle
    quantities: Array
    signs: Array
    bounds: Array


@routine
def constraint_values(
    rows: ConstraintHandle, points: Array, theta: Array, work: Array, out: Array
) -> None:
    """Fill the first rows of `out` with c(x, u, θ, d), which must stay at or below 0."""
    quantities = work[rows.model[0].work_rows :]
    limited_quantities(rows, points, theta, work, quantities)
    for r in range(len(rows.quantities)):
        for k in range(out.shape[1]):
            out[r, k] = rows.signs[r] * (quantities[rows.quantities[r], k] - rows.bounds[r])


@routine
def limited_quantities(
    rows: ConstraintHandle, points: Array, theta: Array, work: Array, out: Array
) -> None:
    """Fill `out` with q = [states | outputs | those under the new input | `constraints`]."""
    first = _gather(points, rows.states, out, 0)
    if len(rows.outputs):
        sense(rows.model, points, theta, work)
        first = _gather(work, rows.outputs, out, first)
    if len(rows.feedthrough):
        sense(rows.model_under_new_input, points, theta, work)
        first = _gather(work, rows.feedthrough, out, first)
    if exists(rows.function):
        call(rows.function, points, theta, 0, out[first:])


@routine
def _gather(source: Array, indices: Array, out: Array, first: int) -> int:
    """Copy some rows of `source` to `out` from row `first` on, and return the row after them."""
    for i in range(len(indices)):
        for k in range(out.shape[1]):
            out[first + i, k] = source[indices[i], k]
    return first + len(indices)
