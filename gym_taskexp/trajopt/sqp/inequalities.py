"""Solves the quadratic program with its rows, by two methods that share one Newton system.

A row's multiplier λ is 0 where it is slack, its penalty ρ where it is broken, and between those
where it is *active*. The rows that were active in the last program mostly still are, and if so, one
Riccati pass solves this one. Where a few guesses fail, Mehrotra's interior-point method takes over,
which needs none. It has a slack s and an excess t for each row:

    c + G δ + s − t = 0,     s λ = μ,     t (ρ − λ) = μ,     μ → 0
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inlined, routine
from gym_taskexp.trajopt.sqp.qp import Factors, StagewiseQP, solve_weighted

_GUESSES = 8
_SETBACK = 3  # further wrong rows, which show that the guesses lead nowhere
_MOST_ITERATIONS = 60
# The weight that holds a row in place. A larger one would drown the cost in the Riccati recursion.
_STIFFNESS = 1e8
_ROW_TOLERANCE = 1e-6
_GAP_TOLERANCE = 1e-9
_JUST_ACTIVE = 1e-12
_SHARE_TO_BOUNDARY = 0.995


class _Rows(NamedTuple):
    """The rows' part of a program: c, λ, w, f and G δ, each stages × rows, and each row's ρ."""

    values: Array
    multipliers: Array
    weights: Array
    forces: Array
    steps: Array
    penalties: Array


class _Barrier(NamedTuple):
    """The interior point. Each array is stages × rows × 2, for the pairs (s, λ) and (t, ρ − λ).

    targets: the product that a Newton step aims at for each pair.
    """

    slacks: Array
    duals: Array
    targets: Array
    slack_steps: Array
    dual_steps: Array


BARRIER_ARRAYS = len(_Barrier._fields)


@inlined
def solve_qp(
    qp: StagewiseQP,
    factors: Factors,
    penalties: Array,
    room: Array,
    stages: int,
    damping: float,
    backstops: int,
) -> None:
    """Fill the solution, starting from its multipliers. `room` holds the barrier's arrays."""
    first_row = qp.residuals.shape[1] - len(penalties)
    values = qp.residuals[:stages, first_row:]
    multipliers = qp.multipliers[:, first_row:]
    rows = _Rows(values, multipliers, qp.row_weights, qp.row_forces, qp.row_steps, penalties)
    wrong = values.size
    for _ in range(_GUESSES):
        were_wrong = wrong
        _hold_active_rows(rows)
        solve_weighted(qp, factors, stages, damping, np.bool_(True))
        wrong = _revise_active_rows(rows, backstops)
        if wrong == 0 or wrong > were_wrong + _SETBACK:
            break

    if wrong:
        barrier = _Barrier(room[0, :stages], room[1], room[2], room[3], room[4])
        _start_inside(rows, barrier)
        gap = 1.0
        for _ in range(_MOST_ITERATIONS):
            length = 0.0
            for is_predictor in (True, False):
                _aim(barrier, gap, length, is_predictor)
                _weigh_rows(rows, barrier)
                solve_weighted(qp, factors, stages, damping, is_predictor)
                length = _newton_step(rows, barrier)
            length *= _SHARE_TO_BOUNDARY
            gap = _mean_gap(barrier, length)
            _move(barrier, length)
            if not (gap > _GAP_TOLERANCE or length < 0.9):  # which NaN also ends
                break
        _read_multipliers(rows, barrier)


@routine
def _hold_active_rows(rows: _Rows) -> None:
    """As in the method of multipliers, λ⁺ = λ + w (c + G δ)."""
    for k in range(len(rows.values)):
        for r in range(len(rows.penalties)):
            multiplier = min(rows.multipliers[k, r], rows.penalties[r])
            weight = _STIFFNESS if 0 < multiplier < rows.penalties[r] else 0.0
            rows.weights[k, r] = weight
            rows.forces[k, r] = multiplier + weight * rows.values[k, r]


@routine
def _revise_active_rows(rows: _Rows, backstops: int) -> int:
    """Guess again from the step. Return how many rows the last guess had wrong."""
    wrong = 0
    for k in range(len(rows.values)):
        for r in range(len(rows.penalties)):
            penalty = rows.penalties[r]
            value = rows.values[k, r] + rows.steps[k, r]
            multiplier = rows.forces[k, r] + rows.weights[k, r] * rows.steps[k, r]
            if rows.weights[k, r] > 0:
                wrong += not (abs(value) < _ROW_TOLERANCE and 0 <= multiplier <= penalty)
            elif multiplier == 0 and not value < _ROW_TOLERANCE:
                wrong += 1
                # A backstop can only bind once its margin has given way.
                if not backstops <= r < 2 * backstops or _has_given_way(rows, k, r - backstops):
                    multiplier = _JUST_ACTIVE
            elif multiplier > 0 and not value > -_ROW_TOLERANCE:
                wrong += 1
                multiplier = penalty / 2
            rows.multipliers[k, r] = min(max(multiplier, 0.0), penalty)
    return wrong


@routine
def _has_given_way(rows: _Rows, k: int, r: int) -> bool:
    return rows.multipliers[k, r] == rows.penalties[r]


@routine
def _start_inside(rows: _Rows, barrier: _Barrier) -> None:
    """Every pair's product is 1."""
    for k in range(len(rows.values)):
        for r in range(len(rows.penalties)):
            slack = max(abs(rows.values[k, r]), 1.0)
            barrier.slacks[k, r, 0] = slack
            barrier.duals[k, r, 0] = 1 / slack
            barrier.duals[k, r, 1] = rows.penalties[r] - 1 / slack
            barrier.slacks[k, r, 1] = 1 / barrier.duals[k, r, 1]


@routine
def _aim(barrier: _Barrier, gap: float, length: float, is_predictor: bool) -> None:
    """The predictor aims at μ = 0. The corrector allows for how far that got, and for its error."""
    target = max(_mean_gap(barrier, length) ** 3 / gap**2, _GAP_TOLERANCE / 10)
    for k in range(len(barrier.slacks)):
        for r in range(barrier.slacks.shape[1]):
            for j in range(2):
                second_order = barrier.slack_steps[k, r, j] * barrier.dual_steps[k, r, j]
                barrier.targets[k, r, j] = 0.0 if is_predictor else target - second_order


@routine
def _weigh_rows(rows: _Rows, barrier: _Barrier) -> None:
    """With the pairs' targets μ₀ and μ₁, Newton's method gives

    Δλ = w (c + μ₀ / λ − μ₁ / (ρ − λ) + G δ),     1 / w = s / λ + t / (ρ − λ) + 1 / the stiffness
    """
    slacks, duals, targets, _, dual_steps = barrier
    for k in range(len(slacks)):
        for r in range(slacks.shape[1]):
            compliance = slacks[k, r, 0] / duals[k, r, 0] + slacks[k, r, 1] / duals[k, r, 1]
            room = targets[k, r, 0] / duals[k, r, 0] - targets[k, r, 1] / duals[k, r, 1]
            rows.weights[k, r] = 1 / (compliance + 1 / _STIFFNESS)
            dual_steps[k, r, 0] = rows.weights[k, r] * (rows.values[k, r] + room)
            rows.forces[k, r] = duals[k, r, 0] + dual_steps[k, r, 0]


@routine
def _newton_step(rows: _Rows, barrier: _Barrier) -> float:
    """Complete the pairs' steps, and return the share of them that keeps all pairs positive."""
    slacks, duals, targets, slack_steps, dual_steps = barrier
    fastest_fall = 1.0
    for k in range(len(slacks)):
        for r in range(slacks.shape[1]):
            dual_steps[k, r, 0] += rows.weights[k, r] * rows.steps[k, r]
            dual_steps[k, r, 1] = -dual_steps[k, r, 0]
            for j in range(2):
                slack = slacks[k, r, j]
                dual = duals[k, r, j]
                slack_step = (targets[k, r, j] - slack * dual_steps[k, r, j]) / dual - slack
                slack_steps[k, r, j] = slack_step
                fastest_fall = max(fastest_fall, -slack_step / slack, -dual_steps[k, r, j] / dual)
    return 1 / fastest_fall


@routine
def _mean_gap(barrier: _Barrier, length: float) -> float:
    """μ after this share of the steps."""
    total = 0.0
    for k in range(len(barrier.slacks)):
        for r in range(barrier.slacks.shape[1]):
            for j in range(2):
                slack = barrier.slacks[k, r, j]
                dual = barrier.duals[k, r, j]
                if length > 0:
                    slack += length * barrier.slack_steps[k, r, j]
                    dual += length * barrier.dual_steps[k, r, j]
                total += slack * dual
    return total / barrier.slacks.size


@routine
def _move(barrier: _Barrier, length: float) -> None:
    for k in range(len(barrier.slacks)):
        for r in range(barrier.slacks.shape[1]):
            for j in range(2):
                barrier.slacks[k, r, j] += length * barrier.slack_steps[k, r, j]
                barrier.duals[k, r, j] += length * barrier.dual_steps[k, r, j]


@routine
def _read_multipliers(rows: _Rows, barrier: _Barrier) -> None:
    """Of each pair, the smaller one is taken to be zero."""
    for k in range(len(rows.values)):
        for r in range(len(rows.penalties)):
            multiplier = barrier.duals[k, r, 0]
            if not multiplier > barrier.slacks[k, r, 0]:
                multiplier = 0.0
            elif barrier.duals[k, r, 1] < barrier.slacks[k, r, 1]:
                multiplier = rows.penalties[r]
            rows.multipliers[k, r] = multiplier
