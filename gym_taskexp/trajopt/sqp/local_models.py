"""Each stage's outputs near a point, its *anchor*: their values, slopes and curvature there.

From one step of a controller to the next, most stages hardly move. So a stage keeps its model until
it has left the anchor, and the user's functions are called only where something has changed.

The differences are taken here, since `numerics.differences` cannot run in a kernel. Those of a
stage are one call of the model, so they share an integrator's substeps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.numerics.small_matrices import fill
from gym_taskexp.trajopt.sqp.convexify import add_positive_part
from gym_taskexp.trajopt.sqp.stage import (
    StageFunctions,
    Transcription,
    matrix_in,
    stage_outputs,
    subroutine,
)

_SLOPE_STEP = 1e-6
# This is wide, so that a kink in a look-up table has a moderate curvature.
_CURVATURE_STEP = 2e-2
# A Hessian is kept until its stage has moved this far, or the multipliers have changed this much.
_CURVATURE_RADIUS = 0.15
_MULTIPLIER_RATIO = 2.0
LARGEST = 1e50  # beyond it, a function counts as having no value


class LocalModels(NamedTuple):
    """Each array has a row for each stage. A model whose anchor is NaN is out of date.

    conditions: the schedule and the step for which the stage's models hold.
    hessians: those of the Lagrangian, multipliers · outputs, without their negative curvature.
    hessian_anchors: the variables at which each was taken, and then the multipliers' size.
    """

    conditions: Array
    anchors: Array
    values: Array
    jacobians: Array
    hessian_anchors: Array
    hessians: Array


@routine
def note_conditions(models: LocalModels, stage: int, schedule: Array, step: int) -> None:
    """Drop a stage's models if they are for other signals, or for another `step` of the cost."""
    row = schedule[min(stage, len(schedule) - 1)]
    conditions = models.conditions[stage]
    for i in range(len(conditions)):
        value = row[i] if i < len(row) else float(step)
        if conditions[i] != value:
            conditions[i] = value
            models.anchors[stage, 0] = math.nan
            models.hessian_anchors[stage, 0] = math.nan


@routine
def is_near(variables: Array, anchor: Array, radius: float) -> bool:
    far = 0
    for i in range(len(variables)):
        far += not abs(variables[i] - anchor[i]) <= radius
    return far == 0


@routine
def extrapolate(models: LocalModels, stage: int, variables: Array, n: int, out: Array) -> None:
    """The outputs by the stage's model: to first order, and the cost, at index n, to second."""
    for j in range(len(out)):
        out[j] = models.values[stage, j]
    for i in range(len(variables)):
        move = variables[i] - models.anchors[stage, i]
        if move != 0.0:
            for j in range(len(out)):
                out[j] += models.jacobians[stage, j, i] * move
            for j in range(len(variables)):
                other_move = variables[j] - models.anchors[stage, j]
                out[n] += 0.5 * move * models.hessians[stage, i, j] * other_move


@subroutine
def linearise(
    functions: StageFunctions,
    problem: Transcription,
    models: LocalModels,
    stage: int,
    variables: Array,
) -> None:
    """Anchor a stage at `variables`, by forward differences. A slope with no value is 0."""
    _, size, width = models.jacobians.shape
    stencil = matrix_in(problem.scratch[2], width, 1 + width)
    outputs = matrix_in(problem.scratch[3], size, 1 + width)
    _repeat(variables, stencil)
    for i in range(width):
        stencil[i, 1 + i] += _inwards(problem.centre, variables, i) * _SLOPE_STEP
    stage_outputs(functions, problem, stage, stencil, outputs)

    for j in range(size):
        models.values[stage, j] = outputs[j, 0]
    for i in range(width):
        models.anchors[stage, i] = variables[i]
        inverse_step = 1 / (stencil[i, 1 + i] - variables[i])
        for j in range(size):
            slope = (outputs[j, 1 + i] - outputs[j, 0]) * inverse_step
            models.jacobians[stage, j, i] = slope if abs(slope) < LARGEST else 0.0


@routine
def is_hessian_fresh(anchor: Array, variables: Array, multipliers: Array) -> bool:
    ratio = _size_of(multipliers) / anchor[len(variables)]
    is_similar = 1 / _MULTIPLIER_RATIO < ratio < _MULTIPLIER_RATIO
    return is_similar and is_near(variables, anchor, _CURVATURE_RADIUS)


@subroutine
def take_hessian(
    functions: StageFunctions,
    problem: Transcription,
    models: LocalModels,
    stage: int,
    variables: Array,
    multipliers: Array,
) -> None:
    """Hᵢⱼ = (L(z + hᵢ + hⱼ) − L(z + hᵢ) − L(z + hⱼ) + L(z)) / hᵢ hⱼ, for x and u alone.

    An economic cost may have no curvature of its own, so that of f and c is counted too.
    """
    curved = problem.curved
    centre = problem.centre
    size = len(curved)
    count = (size + 1) * (size + 2) // 2
    stencil = matrix_in(problem.scratch[2], len(variables), count)
    outputs = matrix_in(problem.scratch[3], len(multipliers), count)
    _repeat(variables, stencil)
    for i in range(size):
        step = _inwards(centre, variables, curved[i]) * _CURVATURE_STEP
        stencil[curved[i], 1 + i] += step
        stencil[curved[i], _column_of_pair(size, i, i)] += step
        for j in range(size):
            stencil[curved[i], _column_of_pair(size, i, j)] += step
    stage_outputs(functions, problem, stage, stencil, outputs)

    lagrangian = problem.scratch[1]
    for k in range(count):
        lagrangian[k] = 0.0
    for j in range(len(multipliers)):
        if multipliers[j] != 0.0:
            for k in range(count):
                lagrangian[k] += multipliers[j] * (outputs[j, k] - outputs[j, 0])

    hessian = matrix_in(problem.scratch[0], size, size)
    for i in range(size):
        for j in range(size):
            pair = lagrangian[_column_of_pair(size, i, j)]
            sign = _inwards(centre, variables, curved[i]) * _inwards(centre, variables, curved[j])
            curvature = sign * (pair - lagrangian[1 + i] - lagrangian[1 + j]) / _CURVATURE_STEP**2
            hessian[i, j] = curvature if abs(curvature) < LARGEST else 0.0
    fill(models.hessians[stage], 0.0)
    eigenvectors = matrix_in(problem.scratch[2], size, size)
    add_positive_part(hessian, eigenvectors, curved, models.hessians[stage])
    for i in range(len(variables)):
        models.hessian_anchors[stage, i] = variables[i]
    models.hessian_anchors[stage, len(variables)] = _size_of(multipliers)


@routine
def _column_of_pair(size: int, i: int, j: int) -> int:
    """The stencil has the centre, a move of each variable, and then a move of each pair."""
    later = max(i, j)
    return 1 + size + later * (later + 1) // 2 + min(i, j)


@routine
def _inwards(centre: Array, variables: Array, i: int) -> float:
    """The sign of a move that leads away from a bound, beyond which there may be no value."""
    return -1.0 if variables[i] > centre[i] else 1.0


@routine
def _size_of(multipliers: Array) -> float:
    total = 0.0
    for value in multipliers:
        total += abs(value)
    return total


@routine
def _repeat(vector: Array, columns: Array) -> None:
    for i in range(len(vector)):
        for k in range(columns.shape[1]):
            columns[i, k] = vector[i]
