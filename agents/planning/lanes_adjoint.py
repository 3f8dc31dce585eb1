"""The slope of a reward in the inputs, by one pass back over the lanes with their gains held."""

from __future__ import annotations

import numpy as np

from agents.planning.lanes import Columns, Course, Setting, place
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.compiled import advance, sense


@inner_kernel
def pull_back(
    c: Columns,
    s: Setting,
    course: Course,
    acting: Array,
    pulls: Array,
    pushes: Array,
    slopes: Array,
) -> None:
    """Fill `slopes` (steps × (dx + du) × lanes): the reward's, in each step's state and input.

    `pulls` are the reward's own slopes in `course.whitened`, and `pushes` (steps × dx, or empty)
    those in lane 0's state after each step. `c` has a block of columns as `follow` has them, and
    one more block for each state and input, which is moved there.
    """
    dx, blur = s.offsets.shape
    steps, variables, lanes = slopes.shape
    used, adjoint, shifts = blur * lanes, s.scratch[0], s.scratch[2, 0]
    for t in range(steps - 1, -1, -1):
        for i in range(dx):
            for k in range(lanes):
                adjoint[i, k] = slopes[t + 1, i, k] / blur if t + 1 < steps else 0.0
            adjoint[i, 0] += pushes[t, i] / blur if len(pushes) else 0.0
        for block in range(1 + variables):
            place(c.points, block * used, course.states[t], acting[t], s.offsets, t > 0)
        for i in range(variables):
            shifts[i] = s.shifts[i]
            if i >= dx and c.points[i, 0] + shifts[i] > s.high[i - dx]:  # a model may clip there
                shifts[i] = -shifts[i]
            for k in range(used):
                c.points[i, (i + 1) * used + k] += shifts[i]
            for k in range(lanes):
                slopes[t, i, k] = 0.0
        advance(c.compiled, c.points, c.theta, c.work)
        sense(c.compiled, c.points, c.theta, c.work)
        for b in range(blur):
            _add_slopes(c, s, course.updates[t], pulls[t], b, slopes[t])
        for i in range(variables):
            for k in range(lanes):
                slopes[t, i, k] /= shifts[i]


@inner_kernel
def _add_slopes(
    c: Columns, s: Setting, updates: Array, pulls: Array, b: int, slopes: Array
) -> None:
    """Offset b's share, through its next states and, last reading first, through its outputs."""
    dx, blur = s.offsets.shape
    variables, lanes = slopes.shape
    adjoint, correction, errors = s.scratch[0], s.scratch[1], s.scratch[2, 1]
    for m in range(dx):
        base = c.points[m, b * lanes :]
        for k in range(lanes):
            correction[m, k] = adjoint[m, k]
        for i in range(variables):
            moved = base[(i + 1) * blur * lanes :]
            for k in range(lanes):
                slopes[i, k] += adjoint[m, k] * (moved[k] - base[k])
    for j in range(len(updates) - 1 if lanes > 1 else np.intp(-1), -1, -1):
        update, base, period = updates[j], c.work[j, b * lanes :], s.periods[j]
        errors[0] = 0.0
        for k in range(1, lanes):
            error = pulls[j, b, k - 1] * update[2 * dx]
            for m in range(dx):
                error += update[dx + m] * correction[m, k]
            for m in range(dx):
                correction[m, k] -= update[m] * error
            errors[k] = error
            errors[0] -= error  # each lane's error is from lane 0's output
        for i in range(variables):
            moved = base[(i + 1) * blur * lanes :]
            for k in range(lanes):
                slopes[i, k] -= errors[k] * shortest(moved[k] - base[k], period)
