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
from gym_taskexp.control.structure.stages import Stages, cost_stages, costs_at
from gym_taskexp.numerics.linalg import is_definite
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

_NUMBERS_AT_ONCE = 1_000_000
_PROBE_ROUNDING = ROUNDING / 16
# A linear term that is read this many times further out than it matters has lost four digits.
_TOO_FAR = 2.0**13
_MOST_SHRINKAGE = 2.0**-20
_QUICK_PROBES = np.array([0.1, 0.3, 1.0, 3.0, 10.0, 100.0])  # in probe lengths


class QuadraticCost(NamedTuple):
    """cost = zᵀ weights[h] z, with z measured from `centre`.

    scales: how far each of [x, u] moves for a typical cost, or NaN if the cost ignores it.
    probe_lengths: the same, but short enough that the squares do not drown the linear terms.
    stages: where the weights were read. If there is only one, it stands for every step.
    """

    centre: Array
    weights: Array
    scales: Array
    probe_lengths: Array
    stages: Stages

    def fits(
        self, task: ControlProblem, points: Array, steps: slice, rounding: float = ROUNDING
    ) -> Array:
        """Whether this is the task's cost at each of `steps` (rows) and each column [x, u]."""
        steps = steps if len(self.stages.steps) > 1 else slice(1)
        weights = self.weights[steps]
        costs = costs_at(task, points, self.stages.part(steps))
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
    """The cost along the usual course, or None if it is not quadratic.

    Its centre is the start, with the cheapest input there.
    """
    start = resting_point(task)
    stages = cost_stages(task, task.course, 0, task.horizon)
    if len(stages.steps) * (len(start) + 1) ** 2 > MAX_NUMBERS:
        return None
    try:
        with np.errstate(all="ignore"):
            at_ends = functools.partial(costs_at, task, stages=stages.part([0, -1]))
            if not grows_like_polynomial(at_ends, start, degree=2):
                return None
            cost = _read_weights(task, _with_cheapest_input(task, start, stages), stages)
            probes = np.hstack(probe_clouds(cost.centre, cost.probe_lengths))
            if not _fits_probes(task, cost, probes):
                return None
    except OUT_OF_RANGE:
        return None
    shape = (task.horizon, *cost.weights.shape[1:])
    return cost._replace(weights=np.broadcast_to(cost.weights, shape))


def weights_at(task: ControlProblem, centre: Array, stages: Stages) -> Array | None:
    """The weights of a quadratic cost at other stages, or None if a few probes there refute it."""
    with np.errstate(all="ignore"):
        cost = _read_weights(task, centre, stages)
        shifts = cost.probe_lengths[:, None] * _quick_probes(len(centre))
        return cost.weights if _fits_probes(task, cost, centre[:, None] + shifts) else None


@functools.cache
def _quick_probes(size: int) -> Array:
    return _QUICK_PROBES * np.random.default_rng(0).standard_normal((size, len(_QUICK_PROBES)))


def _with_cheapest_input(task: ControlProblem, point: Array, stages: Stages) -> Array:
    """`point`, with the input of least cost at the first step, if there is one."""
    dx = task.state_dim
    input_rows = _read_weights(task, point, stages.part([0])).weights[0, dx + 1 :]
    input_block = input_rows[:, dx + 1 :]
    cheapest = point.copy()
    if np.isfinite(input_rows).all() and is_definite(input_block):
        cheapest[dx:] -= np.linalg.solve(input_block, input_rows[:, dx])
    return cheapest


def _read_weights(task: ControlProblem, centre: Array, stages: Stages) -> QuadraticCost:
    """The weights at `stages`, supposing that the cost is quadratic."""
    dx = task.state_dim
    size = len(centre)

    def on_both_sides(shifts: Array) -> tuple[Array, Array]:
        costs = costs_at(task, centre[:, None] + np.hstack([shifts, -shifts]), stages)
        return costs[:, : shifts.shape[1]], costs[:, shifts.shape[1] :]

    constants = costs_at(task, centre[:, None], stages)
    far = far_steps(centre)
    above, below = on_both_sides(np.diag(far))
    second_differences = above + below - 2 * constants
    is_rounding = np.abs(second_differences) <= ROUNDING * np.abs(above)
    squares = np.where(is_rounding, 0.0, second_differences / (2 * far**2))

    largest = np.abs(squares).max(axis=0)
    is_squared = largest > 0
    typical_cost = np.abs(constants).max() + largest[dx:] @ typical_inputs(task) ** 2
    scales = np.sqrt((typical_cost or 1.0) / np.where(is_squared, largest, np.nan))

    weights = np.zeros((len(constants), size + 1, size + 1))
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
    return QuadraticCost(centre, weights, scales, probe_lengths, stages)


def _shortened(lengths: Array, squares: Array, linear: Array, offsets: float) -> Array:
    """`lengths`, moved toward where each square is as large as the other terms, if it is far."""
    balance = np.maximum(np.sqrt(offsets / squares), linear / squares)
    balance = np.maximum(balance, 1.0)  # the other terms may all be zero
    shorter = power_of_two(np.maximum(balance, _MOST_SHRINKAGE * lengths))
    return np.where((squares > 0) & (lengths > _TOO_FAR * balance), shorter, lengths)


def _fits_probes(task: ControlProblem, cost: QuadraticCost, points: Array) -> bool:
    at_once = max(1, _NUMBERS_AT_ONCE // points.size)
    return all(
        cost.fits(task, points, slice(first, first + at_once), _PROBE_ROUNDING).all()
        for first in range(0, len(cost.weights), at_once)
    )
