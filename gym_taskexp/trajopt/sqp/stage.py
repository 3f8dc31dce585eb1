"""The functions of one stage, in the solver's units.

From its variables z = [s, u], a stage has the *outputs* [next s | cost | rows]. The rows should
stay at or below 0. They are c, then c again for any backstops, and then the inputs' limits.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inlined, inner_kernel
from gym_taskexp.models.calls import advance
from gym_taskexp.models.constraint_calls import ConstraintHandle, constraint_values
from gym_taskexp.models.layout import set_schedule
from gym_taskexp.numerics.small_matrices import copy_rows

# For a part that is too large to inline at each use. Only kernels may call it, since an entry from
# Python would double the time to compile it. Each literal argument would compile it once more.
subroutine = partial(inner_kernel, no_cpython_wrapper=True)


class StageFunctions(NamedTuple):
    """The user's functions, and when they are called. It lasts for one kernel's call.

    schedule: the table from the first stage on.
    first_step: the first stage's h.
    last_step: the h from which the cost no longer changes.
    """

    model: Handle
    cost: Handle
    constraints: ConstraintHandle
    schedule: Array
    first_step: int
    last_step: int


class Transcription(NamedTuple):
    """How a stage's variables stand for a point of the model.

    point_rows: the row of the point that each variable fills, and that each next state is read
        from. An input's last value has that input's row, so it is overwritten, and then recorded.
    scales, output_scales: the units of the variables and of the outputs.
    centre: the variables in the middle of their range, towards which differences are taken.
    curved: the indices of x and u among the variables.
    input_limits: the rows of the inputs' limits, as a matrix that acts on [z, 1].
    scratch: room for the points, the work, and the variables and the outputs of a stencil.
    """

    theta: Array
    point_rows: Array
    scales: Array
    output_scales: Array
    centre: Array
    curved: Array
    input_limits: Array
    scratch: Array
    state_size: int
    work_rows: int
    backstops: int


@inlined
def matrix_in(room: Array, rows: int, columns: int) -> Array:
    return room[: rows * columns].reshape(rows, columns)


@subroutine
def stage_outputs(
    functions: StageFunctions, problem: Transcription, stage: int, variables: Array, outputs: Array
) -> None:
    """Fill each column of `outputs` from that of `variables`."""
    width, count = variables.shape
    n = problem.state_size
    points = matrix_in(problem.scratch[0], functions.model[0].rows, count)
    work = matrix_in(problem.scratch[1], problem.work_rows, count)
    for i in range(width):
        for k in range(count):
            points[problem.point_rows[i], k] = variables[i, k] * problem.scales[i]
    set_schedule(functions.model, points, functions.schedule, stage)

    step = min(functions.first_step + stage, functions.last_step)
    call(functions.cost, points, problem.theta, step, outputs[n:])
    constraint_values(functions.constraints, points, problem.theta, work, outputs[n + 1 :])
    advance(functions.model, points, problem.theta, work)
    for i in range(n):
        for k in range(count):
            outputs[i, k] = points[problem.point_rows[i], k]

    first_limit = len(outputs) - len(problem.input_limits)
    copy_rows(outputs[n + 1 :], outputs[first_limit - problem.backstops :], problem.backstops)
    for i in range(first_limit):
        for k in range(count):
            outputs[i, k] /= problem.output_scales[i]
    for r in range(len(problem.input_limits)):
        for k in range(count):
            outputs[first_limit + r, k] = problem.input_limits[r, width]
        for i in range(width):
            weight = problem.input_limits[r, i]
            if weight != 0.0:
                for k in range(count):
                    outputs[first_limit + r, k] += weight * variables[i, k]
