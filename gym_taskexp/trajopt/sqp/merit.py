"""What a step must lower: the cost, plus a price on each defect and on each row that is broken.

A price is a little above its multiplier, so that a short enough step always lowers the merit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.trajopt.sqp.qp import StagewiseQP, dot

_PRICE_OF_MULTIPLIER = 1.5
_LEAST_PRICE = 0.1
_LEFT_OUT = -1e4  # the value of a row that does not apply at a stage


class Adjustments(NamedTuple):
    """What stands between a stage's outputs and its residuals.

    drift, tilt: what is added to each next state, and to the gradient of each stage's cost.
    margins: what is added to the rows at each step. The last step's holds.
    reads_input: whether a row applies at the first stage. If not, it applies at the last.
    """

    drift: Array
    tilt: Array
    margins: Array
    reads_input: Array


@routine
def to_residuals(
    adjustments: Adjustments, plan: Array, k: int, first_step: int, outputs: Array
) -> None:
    """Turn the outputs of stage k of a `plan` into [defect | cost | rows], in place."""
    drift, tilt, margins, reads_input = adjustments
    n = len(drift)
    is_last = k == len(plan) - 1
    for i in range(n):
        outputs[i] = 0.0 if is_last else outputs[i] + drift[i] - plan[k + 1, i]
    outputs[n] = 0.0 if is_last else outputs[n] + dot(tilt, plan[k])
    step = min(first_step + k, len(margins) - 1)
    for r in range(len(reads_input)):
        applies = not is_last if reads_input[r] else k > 0
        outputs[n + 1 + r] = outputs[n + 1 + r] + margins[step, r] if applies else _LEFT_OUT


@routine
def margin_penalty(gradients: Array) -> float:
    """Above what the cost could gain if every variable moved by its unit.

    It is a power of 2, so that it seldom changes from one step to the next.
    """
    gain = 1.0
    for k in range(len(gradients)):
        for i in range(gradients.shape[1]):
            gain += abs(gradients[k, i])
    return 2.0 ** np.ceil(np.log2(2 * gain))


@routine
def set_prices(multipliers: Array, penalties: Array, prices: Array) -> None:
    first_row = prices.shape[1] - len(penalties)
    for k in range(len(prices)):
        for j in range(prices.shape[1]):
            price = _PRICE_OF_MULTIPLIER * abs(multipliers[k, j]) + _LEAST_PRICE
            prices[k, j] = price if j < first_row else min(price, penalties[j - first_row])


@routine
def merit(residuals: Array, prices: Array, n: int) -> float:
    """Without the terminal cost. n is the size of a state."""
    total = 0.0
    for k in range(len(prices)):
        total += residuals[k, n]
        for j in range(n):
            total += prices[k, j] * abs(residuals[k, j])
        for j in range(n + 1, residuals.shape[1]):
            total += prices[k, j] * max(residuals[k, j], 0.0)
    return total


@routine
def predicted_reduction(qp: StagewiseQP, prices: Array, n: int) -> float:
    """By the whole step, to first order."""
    total = 0.0
    for k in range(len(prices)):
        total -= dot(qp.gradients[k], qp.steps[k])
        for j in range(n):
            total += prices[k, j] * abs(qp.residuals[k, j])
        for r in range(qp.row_steps.shape[1]):
            before = qp.residuals[k, n + 1 + r]
            after = before + qp.row_steps[k, r]
            total += prices[k, n + 1 + r] * (max(before, 0.0) - max(after, 0.0))
    return max(total, 0.0)


@routine
def model_error(qp: StagewiseQP, reached: Array, n: int) -> float:
    """The largest defect, or excess of a row, that the program did not foresee in its step."""
    error = 0.0
    for k in range(len(reached)):
        for j in range(n):
            error = max(error, abs(reached[k, j]))
        for r in range(qp.row_steps.shape[1]):
            foreseen = max(qp.residuals[k, n + 1 + r] + qp.row_steps[k, r], 0.0)
            error = max(error, reached[k, n + 1 + r] - foreseen)
    return error


@routine
def largest(matrix: Array) -> float:
    """The largest size of an entry. NaN counts as inf."""
    result = 0.0
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            size = abs(matrix[i, j])
            if not size <= result:
                result = size if size < math.inf else math.inf
    return result
