"""Reads affine and quadratic structure off plain functions, by evaluating them.

Matrices here act on z = [x, 1, u], or on z measured from a centre [x̄, ū]. The user's units are
unknown, so no probe has a fixed length: a polynomial's leading terms are read from so far away that
its offsets vanish, and the result is then checked at every scale.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import takes_step
from gym_taskexp.numerics.linalg import is_definite
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

_TOLERANCE = 1e-8  # of how much a value changes
_ROUNDING = 1e-13  # of the terms that it is summed from
_FAR = 2.0**64
_SCALES = 8.0 ** np.arange(-13, 14)
_CLOUD = 12
# What a function may raise far from where its author meant it to be used.
_OUT_OF_RANGE = (ArithmeticError, LookupError, ValueError, AssertionError)


class Quadratic(NamedTuple):
    """cost = zᵀ weights[h] z, with z measured from `centre`.

    `reach` is how far each variable moves for a typical cost, or NaN if the cost ignores it.
    """

    centre: Array
    weights: Array
    reach: Array


def with_one(points: Array, state_dim: int) -> Array:
    """Columns [x, 1, u] from columns [x, u]."""
    return np.insert(points, state_dim, 1.0, axis=0)


def agree(matrix: Array, points: Array, expected: Array, floor: float = 0.0) -> bool:
    """Whether `matrix @ points` is `expected`, up to the rounding of terms at least `floor`."""
    change = np.abs(matrix) @ np.abs(points - points[:, :1])
    terms = np.abs(matrix) @ (np.abs(points) + floor)
    return bool(
        (np.abs(matrix @ points - expected) <= _TOLERANCE * change + _ROUNDING * terms).all()
    )


def recentred(matrix: Array, centre: Array, state_dim: int) -> Array:
    """`matrix`, made to act on z measured from `centre`."""
    moved = matrix.copy()
    moved[..., state_dim] = matrix @ with_one(centre, state_dim)
    return moved


@functools.lru_cache(maxsize=32)
def resting_point(task: ControlProblem) -> Array:
    """[x, u] at the mean start and the input that costs no energy."""
    return np.concatenate([_starts(task).mean(axis=1), task.limits.rest])


def start_moment(task: ControlProblem, centre: Array) -> Array:
    """E[s sᵀ] for s = [x₀ − x̄, 1]; from a fixed sample if the start varies."""
    lifted = with_one(_starts(task) - centre[: task.state_dim, None], task.state_dim)
    return lifted @ lifted.T / lifted.shape[1]


def typical_inputs(task: ControlProblem) -> Array:
    """The size of each input, as far as the budget and the bounds tell."""
    size = np.minimum(np.sqrt(task.power or np.inf), task.limits.high - task.limits.low)
    return np.where(np.isfinite(size), size, 1.0)


@functools.lru_cache(maxsize=8)
def affine_features(task: ControlProblem) -> Array | None:
    """T with φ = T z everywhere, or None if the features are not affine."""
    features, centre, dx = task.batch_features, resting_point(task), task.state_dim
    try:
        with np.errstate(all="ignore"):
            if not _grows_like_polynomial(features, centre, degree=1):
                return None
            far = _FAR * _power_of_two(1 + np.abs(centre))
            slopes = (features(np.diag(far)) - features(np.diag(-far))) / (2 * far)
            lift = np.insert(slopes, dx, features(0 * centre[:, None])[:, 0], axis=1)
            holds = all(
                agree(lift, with_one(points, dx), features(points), floor=1.0)
                for points in _test_points(centre, np.ones(len(centre)))
            )
    except _OUT_OF_RANGE:
        return None
    return lift if holds else None


@functools.lru_cache(maxsize=4)
def quadratic_cost(task: ControlProblem) -> Quadratic | None:
    """The cost about the start and the cheapest input there; None if it is not quadratic."""
    centre, dx = resting_point(task).copy(), task.state_dim
    steps = task.horizon if takes_step(task.cost) else 1
    if steps * (len(centre) + 1) ** 2 > MAX_NUMBERS:
        return None
    try:
        with np.errstate(all="ignore"):
            for step in {0, steps - 1}:
                cost = functools.partial(task.batch_cost, step=step)
                if not _grows_like_polynomial(cost, centre, degree=2):
                    return None
            first = _read_quadratic(task, centre, 1).weights[0, dx + 1 :]
            if np.isfinite(first).all() and is_definite(first[:, dx + 1 :]):
                centre[dx:] -= np.linalg.solve(first[:, dx + 1 :], first[:, dx])
            found = _read_quadratic(task, centre, steps)
            if not _is_the_cost(task, found):
                return None
    except _OUT_OF_RANGE:
        return None
    shape = (task.horizon, *found.weights.shape[1:])
    return found._replace(weights=np.broadcast_to(found.weights, shape))


@functools.lru_cache(maxsize=8)
def _starts(task: ControlProblem) -> Array:
    return task.draw_starts(np.random.default_rng(0), 8192 if callable(task.start) else 1)


def _power_of_two(lengths: Array) -> Array:
    """Multiplying and dividing by these rounds nothing."""
    return np.exp2(np.ceil(np.log2(lengths)))


def _grows_like_polynomial(function: Callable[[Array], Array], centre: Array, degree: int) -> bool:
    """A rough test along each axis. In stages, as a loop that wraps an angle would hang far out."""
    for scale in 16.0 ** np.arange(17):
        shifts = np.diag(scale * (1 + np.abs(centre)))
        values = np.array(
            [function(centre[:, None] + (k - 1.1) * shifts) for k in range(degree + 2)]
        )
        left_over = np.diff(values, degree + 1, axis=0)[0]
        if not (np.abs(left_over) <= 1e-6 * np.abs(values).max(axis=0)).all():
            return False
    return True


def _test_points(centre: Array, reach: Array) -> list[Array]:
    """Clouds at every scale, around `centre` and the origin. Each has its middle first."""
    rng, clouds = np.random.default_rng(0), []
    for middle in (centre, 0 * centre) if centre.any() else (centre,):
        for scale in _SCALES:
            shifts = rng.standard_normal((len(centre), _CLOUD))
            # Some points move few variables, so that a large term cannot hide a small one.
            shifts[:, ::2] *= rng.random(shifts[:, ::2].shape) < 2 / (1 + len(centre))
            shifts[:, 0] = 0.0
            clouds.append(middle[:, None] + scale * reach[:, None] * shifts)
    return clouds


def _read_quadratic(task: ControlProblem, centre: Array, steps: int) -> Quadratic:
    """The weights of the first `steps` steps, supposing that the cost is quadratic."""
    dx, size = task.state_dim, len(centre)

    def both_ways(shifts: Array) -> list[Array]:
        points = centre[:, None] + np.hstack([shifts, -shifts])
        return np.hsplit(np.array([task.batch_cost(points, h)[0] for h in range(steps)]), 2)

    far = _FAR * _power_of_two(1 + np.abs(centre))
    above, below = both_ways(np.column_stack([0 * far, np.diag(far)]))
    constant, above, below = above[:, 0], above[:, 1:], below[:, 1:]
    bend = above + below - 2 * constant[:, None]
    squares = np.where(np.abs(bend) <= _ROUNDING * np.abs(above), 0.0, bend / (2 * far**2))
    largest = np.abs(squares).max(axis=0)
    level = np.abs(constant).max() + largest[dx:] @ typical_inputs(task) ** 2 or 1.0
    reach = np.sqrt(level / np.where(largest > 0, largest, np.nan))

    # Slopes are read where the square is no larger than the offsets, and products of two
    # variables where their squares are equal, and dwarf the offsets.
    near = _power_of_two(np.where(largest > 0, np.maximum(reach, np.abs(centre)), far))
    balanced = np.where(largest > 0, reach, 1 + np.abs(centre))
    wide = _power_of_two(1024 * balanced * max(1.0, np.max(np.abs(centre) / balanced)))
    weights = np.zeros((steps, size + 1, size + 1))
    places = np.delete(np.arange(size + 1), dx)
    weights[:, dx, places] = np.subtract(*both_ways(np.diag(near))) / (4 * near)
    axes = np.diag(wide)
    for i in range(1, size):
        along, across = (np.add(*both_ways(axes[:, [i]] + s * axes[:, :i])) for s in (1, -1))
        weights[:, places[i], places[:i]] = (along - across) / (8 * wide[i] * wide[:i])
    weights = weights + weights.swapaxes(1, 2)
    weights[:, places, places], weights[:, dx, dx] = squares, constant
    return Quadratic(centre, weights, reach)


def _is_the_cost(task: ControlProblem, found: Quadratic) -> bool:
    centre, dx = found.centre[:, None], task.state_dim
    reach = np.where(np.isnan(found.reach), 1.0, found.reach)
    points = np.hstack(_test_points(found.centre, reach))
    lifted = with_one(points - centre, dx)
    moves, sizes = np.abs(lifted), with_one(np.abs(points) + np.abs(centre) + reach[:, None], dx)
    chunk = max(1, 1_000_000 // lifted.size)
    for first in range(0, len(found.weights), chunk):
        weights = found.weights[first : first + chunk]
        costs = np.array([task.batch_cost(points, first + h)[0] for h in range(len(weights))])
        gaps = np.abs(np.einsum("hin,in->hn", weights @ lifted, lifted) - costs)
        change, terms = (np.einsum("hin,in->hn", np.abs(weights) @ z, z) for z in (moves, sizes))
        if not (gaps <= _TOLERANCE * change + _ROUNDING / 16 * terms).all():
            return False
    return True
