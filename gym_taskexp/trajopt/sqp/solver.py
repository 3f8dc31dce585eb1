"""The iteration: a quadratic program for the step, and a line search along it.

Where steps must be cut, a damping in the manner of Levenberg and Marquardt shortens the next ones.
The parts with many arrays are inlined, since Numba passes a tuple field by field, and compiles a
callee again for each level of callers.
"""

from __future__ import annotations

from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, inner_kernel, routine
from gym_taskexp.numerics.small_matrices import copy_rows
from gym_taskexp.trajopt.sqp.inequalities import solve_qp
from gym_taskexp.trajopt.sqp.local_models import (
    LARGEST,
    LocalModels,
    extrapolate,
    is_hessian_fresh,
    is_near,
    linearise,
    note_conditions,
    take_hessian,
)
from gym_taskexp.trajopt.sqp.merit import (
    Adjustments,
    largest,
    margin_penalty,
    merit,
    model_error,
    predicted_reduction,
    set_prices,
    to_residuals,
)
from gym_taskexp.trajopt.sqp.qp import Factors, StagewiseQP, dot
from gym_taskexp.trajopt.sqp.stage import StageFunctions, Transcription, matrix_in, stage_outputs
from gym_taskexp.trajopt.sqp.terminal_cost import set_terminal_cost
from gym_taskexp.trajopt.sqp.warm_start import Memory, copy, forget_multipliers, move_on, stay_put

OUTCOMES = ("converged", "stalled", "unfinished", "failed")
CONVERGED, STALLED, UNFINISHED, FAILED = range(len(OUTCOMES))

_LEAST_DAMPING = 1e-7
_DAMPING_AFTER_TROUBLE = 1e-3
_MOST_DAMPING = 1e8
_BACKTRACKS = 6
_BACKTRACKING = 0.35
_SUFFICIENT_REDUCTION = 0.01  # as a share of the predicted one
# As shares of the tolerance: how far a local model holds, and how wrong it may prove to be.
_RADIUS = 0.1
_ERROR = 0.01
_FAR = 20.0  # from a first state this far off, the last plan is no guide


class SolverRoom(NamedTuple):
    """Each row's penalty ρ, the nominal input, and room for the barrier and the line search."""

    penalties: Array
    rest: Array
    barrier: Array
    prices: Array
    trial: Array
    trial_residuals: Array


class SolverEffort(NamedTuple):
    """tolerance: the scaled step at which a plan has converged.
    tail: the most steps that the terminal cost stands for.
    """

    stages: int
    tolerance: float
    iterations: int
    tail: int


@inner_kernel
def solve_each(
    functions: StageFunctions,
    problem: Transcription,
    adjustments: Adjustments,
    memory: Memory,
    models: LocalModels,
    qp: StagewiseQP,
    factors: Factors,
    room: SolverRoom,
    effort: SolverEffort,
    situations: Array,
    memories: Array,
    next_memories: Array,
) -> None:
    """Plan for some rigs. The last three have a row for each, and the memories may be longer.

    A situation is [first state | drift | tilt]. A plan that has been solved before moves on a step.
    """
    n = problem.state_size
    progress = memory.progress[0]
    for rig in range(len(situations)):
        copy(memories[rig, : len(memory.numbers)], memory.numbers)
        if progress.iterations > 0:
            move_on(memory, models, effort.stages, n)
        progress.stages = effort.stages
        is_expected = is_near(situations[rig, :n], memory.variables[0], _FAR)
        copy(situations[rig, :n], memory.variables[0])
        if not is_expected:
            stay_put(memory, models, room.rest)
        copy(situations[rig, n : 2 * n], adjustments.drift)
        copy(situations[rig, 2 * n :], adjustments.tilt)
        _solve(functions, problem, adjustments, memory, models, qp, factors, room, effort)
        copy(memory.numbers, next_memories[rig])


@inlined
def _solve(
    functions: StageFunctions,
    problem: Transcription,
    adjustments: Adjustments,
    memory: Memory,
    models: LocalModels,
    qp: StagewiseQP,
    factors: Factors,
    room: SolverRoom,
    effort: SolverEffort,
) -> None:
    """Improve the plan, and leave its residuals in the program. It always stays finite."""
    n = problem.state_size
    stages = effort.stages
    plan = memory.variables[:stages]
    radius = _RADIUS * effort.tolerance
    progress = memory.progress[0]
    progress.outcome = UNFINISHED
    has_restarted = False
    for iteration in range(effort.iterations):
        progress.iterations = iteration + 1
        progress.damping = min(max(progress.damping, _LEAST_DAMPING), _MOST_DAMPING)
        is_end_new = _pose_qp(functions, problem, adjustments, models, qp, plan, radius)
        if not largest(qp.residuals[:stages]) < LARGEST:
            stay_put(memory, models, room.rest)
            if has_restarted:
                progress.outcome = FAILED
                break
            has_restarted = True
            continue
        if is_end_new or dot(adjustments.drift, adjustments.drift) > 0:
            set_terminal_cost(qp, factors, plan, stages - 1, effort.tail, _LEAST_DAMPING)
            _keep_terminal_cost(models, qp.gradients[stages - 1], plan, n)

        backstops = problem.backstops
        penalty = margin_penalty(qp.gradients[:stages])
        for r in range(backstops):
            room.penalties[r] = min(penalty, room.penalties[backstops + r])
        solve_qp(qp, factors, room.penalties, room.barrier, stages, progress.damping, backstops)
        size = largest(qp.steps[:stages])
        length = 0.0
        if size < LARGEST:
            length = _line_search(functions, problem, adjustments, models, qp, room, plan, radius)
        else:
            forget_multipliers(qp.multipliers, n)
        error = model_error(qp, room.trial_residuals[:stages], n)
        if length > 0:
            copy_rows(room.trial, plan, stages)
            copy_rows(room.trial_residuals, qp.residuals, stages)

        if length == 1.0:
            is_short = size * max(progress.damping, 1.0) <= effort.tolerance
            progress.damping /= 10
            if is_short and error <= _ERROR * effort.tolerance:
                progress.outcome = CONVERGED
                break
        else:
            progress.damping = max(progress.damping, _DAMPING_AFTER_TROUBLE) / max(length, 0.01)
            if size <= effort.tolerance:
                progress.outcome = STALLED
                break


@inlined
def _pose_qp(
    functions: StageFunctions,
    problem: Transcription,
    adjustments: Adjustments,
    models: LocalModels,
    qp: StagewiseQP,
    plan: Array,
    radius: float,
) -> bool:
    """Renew the local models that need it. Return whether any of the last two stages' did."""
    n = problem.state_size
    last = len(plan) - 1
    last_renewed = -1
    for k in range(last + 1):
        step = min(functions.first_step + k, functions.last_step)
        note_conditions(models, k, functions.schedule, step)
        # The first two stages decide whether a limit holds at the next reading.
        if not is_near(plan[k], models.anchors[k], radius if k > 1 else radius / 10):
            linearise(functions, problem, models, k, plan[k])
            last_renewed = k
        if k < last and not is_hessian_fresh(models.hessian_anchors[k], plan[k], qp.multipliers[k]):
            take_hessian(functions, problem, models, k, plan[k], qp.multipliers[k])
            last_renewed = k
        extrapolate(models, k, plan[k], n, qp.residuals[k])
        to_residuals(adjustments, plan, k, functions.first_step, qp.residuals[k])
        for i in range(plan.shape[1]):
            tilt = adjustments.tilt[i] if k < last else 0.0
            change = _gradient_change(models, k, plan[k], i)
            qp.gradients[k, i] = models.jacobians[k, n, i] + change + tilt
    return last_renewed >= last - 1


@routine
def _keep_terminal_cost(models: LocalModels, gradient: Array, plan: Array, n: int) -> None:
    """Make it the cost in the last stage's local model, which has its Hessian already."""
    last = len(plan) - 1
    for i in range(len(gradient)):
        models.jacobians[last, n, i] = gradient[i] - _gradient_change(models, last, plan[last], i)


@routine
def _gradient_change(models: LocalModels, k: int, variables: Array, i: int) -> float:
    """How entry i of stage k's gradient changes from its anchor to `variables`."""
    total = 0.0
    for j in range(len(variables)):
        total += models.hessians[k, i, j] * (variables[j] - models.anchors[k, j])
    return total


@inlined
def _line_search(
    functions: StageFunctions,
    problem: Transcription,
    adjustments: Adjustments,
    models: LocalModels,
    qp: StagewiseQP,
    room: SolverRoom,
    plan: Array,
    radius: float,
) -> float:
    """The share of the step to take. The plan that it gives is left in `room.trial`."""
    n = problem.state_size
    stages, width = plan.shape
    prices = room.prices[:stages]
    trial = room.trial[:stages]
    residuals = room.trial_residuals[:stages]
    set_prices(qp.multipliers, room.penalties, prices)
    first_merit = merit(qp.residuals, prices, n)
    wanted_reduction = _SUFFICIENT_REDUCTION * predicted_reduction(qp, prices, n)
    is_tiny = largest(qp.steps[:stages]) <= radius  # and so the merit's change is only noise
    last_step = qp.steps[stages - 1]
    terminal_slope = dot(qp.gradients[stages - 1], last_step)
    terminal_curvature = 0.0
    for i in range(width):
        terminal_curvature += last_step[i] * dot(qp.hessians[stages - 1, i], last_step)

    length = 1.0
    for _ in range(_BACKTRACKS):
        for k in range(stages - 1, -1, -1):
            for i in range(width):
                trial[k, i] = plan[k, i] + length * qp.steps[k, i]
            if is_near(trial[k], models.anchors[k], radius):
                extrapolate(models, k, trial[k], n, residuals[k])
            else:
                column = matrix_in(residuals[k], residuals.shape[1], 1)
                stage_outputs(functions, problem, k, matrix_in(trial[k], width, 1), column)
            to_residuals(adjustments, trial, k, functions.first_step, residuals[k])
        terminal_cost = length * terminal_slope + length**2 * terminal_curvature / 2
        actual_reduction = first_merit - merit(residuals, prices, n) - terminal_cost
        is_enough = is_tiny or actual_reduction >= length * wanted_reduction
        if is_enough and largest(residuals) < LARGEST:
            return length
        length *= _BACKTRACKING
    return 0.0
