"""Where a function is probed for its structure, and how closely a formula must then fit it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array

TOLERANCE = 1e-8  # of how much a value changes
ROUNDING = 1e-13  # of the terms that it is summed from
# What a function may raise far from where its author meant it to be used.
OUT_OF_RANGE = (ArithmeticError, LookupError, ValueError, AssertionError)

_FAR = 2.0**64
_GROWTH_SCALES = 16.0 ** np.arange(17)
_CLOUD_SCALES = 8.0 ** np.arange(-13, 14)
_CLOUD_SIZE = 12


def with_one(points: Array, state_dim: int) -> Array:
    """Columns [x, 1, u] from columns [x, u]."""
    return np.concatenate([points[:state_dim], np.ones((1, *points.shape[1:])), points[state_dim:]])


def recentred(matrix: Array, centre: Array, state_dim: int) -> Array:
    """`matrix`, made to act on z measured from `centre`."""
    moved = matrix.copy()
    moved[..., state_dim] = matrix @ with_one(centre, state_dim)
    return moved


def fits_affine(matrix: Array, points: Array, values: Array, least_term: float = 0.0) -> Array:
    """For each column, whether `matrix @ points` is `values`, up to rounding.

    Rounding is judged as if every entry of `points` were larger by `least_term`.
    """
    change = np.abs(matrix) @ np.abs(points - points[:, :1])
    terms = np.abs(matrix) @ (np.abs(points) + least_term)
    gaps = np.abs(matrix @ points - values)
    return np.asarray((gaps <= TOLERANCE * change + ROUNDING * terms).all(axis=0))


def power_of_two(lengths: Array) -> Array:
    """The powers of two just above `lengths`. Multiplying and dividing by them rounds nothing."""
    return np.exp2(np.ceil(np.log2(lengths)))


def far_steps(centre: Array) -> Array:
    """A step for each variable, beside which `centre` and any offset vanish."""
    return _FAR * power_of_two(1 + np.abs(centre))


def grows_like_polynomial(function: Callable[[Array], Array], centre: Array, degree: int) -> bool:
    """Whether the differences of the next order vanish along each axis.

    This rough test moves out in stages, since a loop that wraps an angle would hang far out.
    """
    offsets = np.arange(degree + 2) - 1.1  # uneven about the centre, so that no symmetry helps
    for scale in _GROWTH_SCALES:
        shifts = np.diag(scale * (1 + np.abs(centre)))
        values = np.array([function(centre[:, None] + offset * shifts) for offset in offsets])
        remainder = np.diff(values, degree + 1, axis=0)[0]
        if not (np.abs(remainder) <= 1e-6 * np.abs(values).max(axis=0)).all():
            return False
    return True


def extreme_rows(table: Array) -> Array:
    """The first row of a table of signals, and those where a column is least or greatest."""
    return table[np.unique([0, *table.argmin(axis=0), *table.argmax(axis=0)])]


def probe_clouds(centre: Array, scales: Array) -> list[Array]:
    """Clouds of every size, around `centre` and the origin. Each has its middle first."""
    rng = np.random.default_rng(0)
    middles = [centre, np.zeros_like(centre)] if centre.any() else [centre]
    clouds = []
    for middle in middles:
        for size in _CLOUD_SCALES:
            shifts = rng.standard_normal((len(centre), _CLOUD_SIZE))
            # Some points move few variables, so that a large term cannot hide a small one.
            sparse = shifts[:, ::2]
            sparse *= rng.random(sparse.shape) < 2 / (1 + len(centre))
            shifts[:, 0] = 0.0
            clouds.append(middle[:, None] + size * scales[:, None] * shifts)
    return clouds
