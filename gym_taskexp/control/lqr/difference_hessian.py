"""LQR's Hessian from its definition, for steady gains and for a controller that estimates loads.

Neither is the optimum of the model's own episode, which the other methods rest on. So this takes
second differences of J(π*(θ′); θ), the exact cost of the linearised loop.
"""

from __future__ import annotations

import itertools

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.blocks import block_shape
from gym_taskexp.control.evaluation.exact import linear_cost
from gym_taskexp.control.lqr.controller import LQRController
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.control.lqr.solver import optimal_controller
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes
from gym_taskexp.numerics.linalg import positive_part
from gym_taskexp.problem import ControlProblem

MOST_SYNTHESES = 4000
_STEP = 2e-3  # in sizes
_LARGEST_CHANGE = 1e-2  # of the cost, beyond which a step is shortened
_MOST_SHORTENINGS = 3


def syntheses_needed(task: ControlProblem, rows: int) -> int:
    """Two for each unknown, and for each pair of them in a block."""
    unknowns = task.belief.free.reshape(block_shape(task, rows)).sum(axis=1)
    return int(unknowns @ (unknowns + 1))


def difference_hessian(regulator: Regulator, rows: int) -> Array:
    """The diagonal blocks of 𝓗, which are NaN if a model nearby has no controller."""
    task = regulator.task
    model = regulator.model
    steps = _STEP * parameter_sizes(task, model.parameters)
    centre = parameter_ends(task, model.parameters, steps).mean(axis=0)  # clear of θ's bounds

    def cost(move: Array) -> float:
        estimate = model._replace(parameters=(centre + move).reshape(task.shape))
        controller = optimal_controller(regulator.near(estimate))
        if not isinstance(controller, LQRController):
            return np.nan
        # An input clips where its mean does.
        total = linear_cost(regulator.linearisation, model, controller, clear=0.0)
        return np.nan if total is None else total

    at_centre = cost(np.zeros_like(centre))
    moves = np.diag(steps)
    along_axes = np.zeros(len(centre))
    for i in np.flatnonzero(steps):
        for shortenings in range(_MOST_SHORTENINGS + 1):
            along_axes[i] = cost(moves[i]) + cost(-moves[i]) - 2 * at_centre
            is_short = abs(along_axes[i]) <= _LARGEST_CHANGE * abs(at_centre)
            if is_short or shortenings == _MOST_SHORTENINGS:
                break
            moves[i] /= 4

    count, size = block_shape(task, rows)
    blocks = np.zeros((count, size, size))
    for block, entries in zip(blocks, np.arange(len(centre)).reshape(count, size), strict=True):
        block[:] = np.diag(along_axes[entries])
        for a, b in itertools.combinations(np.flatnonzero(steps[entries]), 2):
            move = moves[entries[a]] + moves[entries[b]]
            along_both = cost(move) + cost(-move) - 2 * at_centre
            block[a, b] = block[b, a] = (along_both - block[a, a] - block[b, b]) / 2
        lengths = np.where(steps > 0, moves.diagonal(), np.inf)[entries]
        block /= np.outer(lengths, lengths)
    return positive_part(blocks) if np.isfinite(blocks).all() else np.full_like(blocks, np.nan)
