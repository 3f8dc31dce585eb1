"""The plan nearest to a wish that keeps the limits, on a linear model that varies in time.

By ADMM, whose least-squares step is a Riccati recursion, so the work grows only with the steps.
A step maps [point, input, 1] to the next point by `moves[t]`, and to the *limited* values by
`shown[t]`: the input, its change, and the next states that have bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.planning.plans import project
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel

_RELAXATION = 1.6


class Factors(NamedTuple):
    """Of least Σ weights · (limited − targets)². The input is `gains` · point plus a constant."""

    gains: Array
    inverses: Array
    offsets: Array


def factorised(moves: Array, shown: Array, weights: Array) -> Factors:
    steps, rows, width = moves.shape
    du = width - rows - 1
    shapes = (steps, du, rows), (steps, du, du), (steps, width - 1)
    factors = Factors(*(np.empty(shape) for shape in shapes))
    _riccati(moves, shown.swapaxes(1, 2) @ (weights[:, None] * shown), factors)
    return factors


@kernel
def _riccati(moves: Array, costs: Array, out: Factors) -> None:
    steps, rows, width = moves.shape
    du = width - rows - 1
    value, pulled = np.zeros((rows, rows)), np.empty((rows, width))
    for t in range(steps - 1, -1, -1):
        cost, move = costs[t], moves[t]
        pulled[:] = 0.0
        for i in range(rows):
            for j in range(rows):
                for k in range(width):
                    pulled[i, k] += value[i, j] * move[j, k]
        for i in range(rows):
            for j in range(width - 1):
                for k in range(width):
                    cost[j, k] += move[i, j] * pulled[i, k]
        for j in range(width - 1):
            out.offsets[t, j] = cost[j, -1]
        # Sweeping out the inputs leaves the next value, the gains and their block's inverse.
        for p in range(rows, width - 1):
            pivot = 1 / cost[p, p]
            for j in range(width - 1):
                if j != p:
                    factor = cost[j, p] * pivot
                    for k in range(width - 1):
                        cost[j, k] -= factor * cost[p, k]
                    cost[j, p] = -factor
            for k in range(width - 1):
                cost[p, k] *= pivot
            cost[p, p] = pivot
        for i in range(du):
            for j in range(rows):
                out.gains[t, i, j] = -cost[rows + i, j]
            for j in range(du):
                out.inverses[t, i, j] = cost[rows + i, rows + j]
        for i in range(rows):
            for j in range(rows):
                value[i, j] = (cost[i, j] + cost[j, i]) / 2


@kernel
def _least_squares(
    moves: Array, shown: Array, f: Factors, pulls: Array, path: Array, found: Array, g: Array
) -> None:
    """`pulls` are weights · targets. Fills `path` (point, input, 1) from its first point on."""
    steps, rows, width = moves.shape
    du, size = width - rows - 1, shown.shape[1]
    slope = np.zeros(rows)
    for t in range(steps - 1, -1, -1):
        for j in range(width - 1):
            g[j] = f.offsets[t, j]
        for i in range(size):
            for j in range(width - 1):
                g[j] -= shown[t, i, j] * pulls[t, i]
        for i in range(rows):
            for j in range(width - 1):
                g[j] += moves[t, i, j] * slope[i]
        for j in range(rows):
            slope[j] = g[j]
        for i in range(du):
            path[t, rows + i] = 0.0
            for j in range(du):
                path[t, rows + i] -= f.inverses[t, i, j] * g[rows + j]
            for j in range(rows):
                slope[j] += f.gains[t, i, j] * g[rows + i]
    for t in range(steps):
        for i in range(du):
            total = path[t, rows + i]
            for j in range(rows):
                total += f.gains[t, i, j] * path[t, j]
            path[t, rows + i] = total
        for i in range(rows):
            total = 0.0
            for j in range(width):
                total += moves[t, i, j] * path[t, j]
            path[t + 1, i] = total
        for i in range(size):
            total = 0.0
            for j in range(width):
                total += shown[t, i, j] * path[t, j]
            found[t, i] = total


@kernel
def nearest(
    moves: Array,
    shown: Array,
    factors: Factors,
    weights: Array,
    wish: Array,
    firmness: float,
    limits: Array,
    energy: float,
    low: Array,
    high: Array,
    kept: Array,
    duals: Array,
    path: Array,
    iterations: int,
    tolerance: float,
) -> None:
    """`kept` are limited values within `low` and `high`. They and the `duals` are a warm start.

    `firmness` is the limits' weight beside the wish's. Where no plan keeps the states' bounds, the
    duals are capped, so that the plan breaks them as little as it can.
    """
    (steps, size), du = kept.shape, wish.shape[1]
    pulls, found = np.empty((steps, size)), np.empty((steps, size))
    plan, scratch = np.empty((steps, du, 1)), np.empty(moves.shape[2])
    caps = 30 / np.sqrt(weights)
    for _ in range(iterations):
        for t in range(steps):
            for i in range(size):
                pulls[t, i] = weights[i] * (kept[t, i] - duals[t, i])
        _least_squares(moves, shown, factors, pulls, path, found, scratch)
        for t in range(steps):
            for i in range(size):
                duals[t, i] += _RELAXATION * found[t, i] + (1 - _RELAXATION) * kept[t, i]
            for i in range(du):
                plan[t, i, 0] = (wish[t, i] + firmness * duals[t, i]) / (1 + firmness)
        project(plan, limits[0], limits[1], limits[2], energy, np.bool_(False))
        worst = 0.0
        for t in range(steps):
            for i in range(size):
                value = plan[t, i, 0] if i < du else min(max(duals[t, i], low[t, i]), high[t, i])
                gap = max(abs(value - found[t, i]), abs(value - kept[t, i]))
                worst = max(worst, weights[i] * gap * gap)
                kept[t, i] = value
                duals[t, i] -= value
                if i >= du:
                    duals[t, i] = min(max(duals[t, i], -caps[i]), caps[i])
        if worst < tolerance * tolerance:
            break
