"""Feedback that keeps the constraints on its own input, as far as the estimate can tell.

The input is nominal + s (requested − nominal), with the largest s ≤ 1 at which, by a secant, no row
that reads the input is above 0, or above its value under the nominal input.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.constraints import ConstraintRows
from gym_taskexp.models.constraint_calls import ConstraintHandle, constraint_values
from gym_taskexp.models.layout import input_rows


class Cutback(NamedTuple):
    """`watched` are the indices of the rows that read the input, and `theta` is the estimate.

    The rest is room for n rigs.
    """

    rows: ConstraintHandle
    watched: Array
    theta: Array
    work: Array
    nominal_values: Array
    requested_values: Array


def new_cutback(rows: ConstraintRows, theta: Array, count: int) -> Cutback:
    return Cutback(
        rows=rows.handle,
        watched=np.flatnonzero(rows.reads_input),
        theta=theta.copy(),
        work=rows.new_work(count),
        nominal_values=np.empty((len(rows), count)),
        requested_values=np.empty((len(rows), count)),
    )


@routine
def cut_back(cutback: Cutback, estimates: Array, nominal: Array, requested: Array) -> None:
    """Change `requested` (du × n) in place. `estimates` are points, whose u this overwrites."""
    inputs = input_rows(cutback.rows.model, estimates)
    for i in range(len(inputs)):
        for k in range(inputs.shape[1]):
            inputs[i, k] = nominal[i]
    constraint_values(cutback.rows, estimates, cutback.theta, cutback.work, cutback.nominal_values)
    for i in range(len(inputs)):
        for k in range(inputs.shape[1]):
            inputs[i, k] = requested[i, k]
    constraint_values(
        cutback.rows, estimates, cutback.theta, cutback.work, cutback.requested_values
    )

    for k in range(inputs.shape[1]):
        share = _largest_share(cutback, k)
        for i in range(len(inputs)):
            requested[i, k] = nominal[i] + share * (requested[i, k] - nominal[i])


@routine
def _largest_share(cutback: Cutback, k: int) -> float:
    share = 1.0
    for row in cutback.watched:
        room = max(-cutback.nominal_values[row, k], 0.0)
        rise = cutback.requested_values[row, k] - cutback.nominal_values[row, k]
        if rise > room:
            share = min(share, room / rise)
    return share
