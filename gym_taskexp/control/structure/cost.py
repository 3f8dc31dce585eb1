"""Finds out whether a task's cost is quadratic, and reads its weights."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure.probes import (
    OUT_OF_RANGE,
    ROUNDING,
    TOLERANCE,
    far_steps,
    grows_like_polynomial,
    power_of_two,
    probe_clouds,
    with_one,
)
from gym_taskexp.control.structure.scales import resting_point, typical_inputs
from gym_taskexp.numerics.linalg import is_definite
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

_NUMBERS_AT_ONCE = 1_000_000
_PROBE_ROUNDING = ROUNDING / 16
# A linear term that is read this many times further out than it matters has lost four digits.
_TOO_FAR = 2.0**13
_MOST_SHRINKAGE = 2.0**-20


class QuadraticCost(NamedTuple):
    """cost = zᵀ weights[h] z, with z measured from `centre`.

    scales: how far each of [x, u] moves for a typical cost, or NaN if the cost ignores it.
    probe_lengths: the same, but short enough that the squares do not drown the linear terms.
    """

    centre: Array
    weights: Array
    scales: Array
    probe_lengths: Array

    def fits(
        self, task: ControlProblem, points: Array, steps: range, rounding: float = ROUNDING
    ) -> Array:
        """Whether this is the task's cost at each of `steps` (rows) and each column [x, u]."""
        weights = self.weights[steps.start : steps.stop]
        costs = np.array([task.batch_cost(points, step)[0] for step in steps])
        centre = self.centre[:, None]
        deviations = with_one(points - centre, task.state_dim)
        gaps = np.abs(_quadratic_forms(weights, deviations) - costs)
        is_close = gaps < TOLERANCE * np.abs(costs)
        if is_close.all():
            return is_close
        # The cost may be the small difference of large terms.
        sizes = np.abs(points) + np.abs(centre) + self.probe_lengths[:, None]
        change = _quadratic_forms(np.abs(weights), np.abs(deviations))
        terms = _quadratic_forms(np.abs(weights), with_one(sizes, task.state_dim))
        return gaps <= TOLERANCE * change + rounding * terms


def _quadratic_forms(weights: Array, columns: Array) -> Array:
    return np.einsum("hin,in->hn", weights @ columns, columns)


@functools.lru_cache(maxsize=4)
def quadratic_cost(task: ControlProblem) -> QuadraticCost | None:
    """The cost about the start and the cheapest input there, or None if it is not quadratic."""
    start = resting_point(task)
    steps = task.horizon if task.batch_cost.is_timed else 1
    if steps * (len(start) + 1) ** 2 > MAX_NUMBERS:
        return None
    try:
        with np.errstate(all="ignore"):
            for step in {0, steps - 1}:
                cost_at_step = functools.partial(task.batch_cost, step=step)
                if not grows_like_polynomial(cost_at_step, start, degree=2):
                    return None
            cost = _read_weights(task, _with_cheapest_input(task, start), steps)
            if not _fits_probes(task, cost):
                return None
    except OUT_OF_RANGE:
        return None
    shape = (task.horizon, *cost.weights.shape[1:])
    return cost._replace(weights=np.broadcast_to(cost.weights, shape))


def _with_cheapest_input(task: ControlProblem, point: Array) -> Array:
    """`point`, with the input of least cost at the first step, if there is one."""
    dx = task.state_dim
    input_rows = _read_weights(task, point, steps=1).weights[0, dx + 1 :]
    input_block = input_rows[:, dx + 1 :]
    cheapest = point.copy()
    if np.isfinite(input_rows).all() and is_definite(input_block):
        cheapest[dx:] -= np.linalg.solve(input_block, input_rows[:, dx])
    return cheapest


def _read_weights(task: ControlProblem, centre: Array, steps: int) -> QuadraticCost:
    """The weights of the first `steps` steps, supposing that the cost is quadratic."""
    dx = task.state_dim
    size = len(centre)

    def costs_at(shifts: Array) -> Array:
        points = centre[:, None] + shifts
        return np.array([task.batch_cost(points, step)[0] for step in range(steps)])

    def on_both_sides(shifts: Array) -> list[Array]:
        return np.hsplit(costs_at(np.hstack([shifts, -shifts])), 2)

    constants = costs_at(np.zeros((size, 1)))
    far = far_steps(centre)
    above, below = on_both_sides(np.diag(far))
    second_differences = above + below - 2 * constants
    is_rounding = np.abs(second_differences) <= ROUNDING * np.abs(above)
    squares = np.where(is_rounding, 0.0, second_differences / (2 * far**2))

    largest = np.abs(squares).max(axis=0)
    is_squared = largest > 0
    typical_cost = np.abs(constants).max() + largest[dx:] @ typical_inputs(task) ** 2
    scales = np.sqrt((typical_cost or 1.0) / np.where(is_squared, largest, np.nan))

    weights = np.zeros((steps, size + 1, size + 1))
    variables = np.delete(np.arange(size + 1), dx)  # the places of [x, u] in z

    # Linear terms are read where the square is no larger than the offsets.
    near = power_of_two(np.where(is_squared, np.maximum(scales, np.abs(centre)), far))
    offsets = np.abs(constants).max() + largest @ centre**2
    while True:  # a huge budget makes the scales far too long
        above, below = on_both_sides(np.diag(near))
        linear = (above - below) / (4 * near)
        nearer = _shortened(near, largest, np.abs(linear).max(axis=0), offsets)
        if not (nearer < near).any():
            break
        near = nearer
    weights[:, dx, variables] = linear

    # Products of two variables are read where their squares are equal, and dwarf the offsets.
    balanced = np.where(is_squared, scales, 1 + np.abs(centre))
    wide = power_of_two(1024 * balanced * max(1.0, np.max(np.abs(centre) / balanced)))
    axes = np.diag(wide)
    for i in range(1, size):
        along = np.add(*on_both_sides(axes[:, [i]] + axes[:, :i]))
        across = np.add(*on_both_sides(axes[:, [i]] - axes[:, :i]))
        weights[:, variables[i], variables[:i]] = (along - across) / (8 * wide[i] * wide[:i])

    weights = weights + weights.swapaxes(1, 2)
    weights[:, variables, variables] = squares
    weights[:, dx, dx] = constants[:, 0]
    probe_lengths = np.where(is_squared, np.minimum(scales, near), 1.0)
    return QuadraticCost(centre, weights, scales, probe_lengths)


def _shortened(lengths: Array, squares: Array, linear: Array, offsets: float) -> Array:
    """`lengths`, moved toward where each square is as large as the other terms, if it is far."""
    balance = np.maximum(np.sqrt(offsets / squares), linear / squares)
    balance = np.maximum(balance, 1.0)  # the other terms may all be zero
    shorter = power_of_two(np.maximum(balance, _MOST_SHRINKAGE * lengths))
    return np.where((squares > 0) & (lengths > _TOO_FAR * balance), shorter, lengths)


def _fits_probes(task: ControlProblem, cost: QuadraticCost) -> bool:
    points = np.hstack(probe_clouds(cost.centre, cost.probe_lengths))
    steps = range(len(cost.weights))
    at_once = max(1, _NUMBERS_AT_ONCE // points.size)
    return all(
        cost.fits(task, points, steps[first : first + at_once], _PROBE_ROUNDING).all()
        for first in steps[::at_once]
    )
