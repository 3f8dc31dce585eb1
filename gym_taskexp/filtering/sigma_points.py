"""Linearises a function across a Gaussian's spread, by divided differences (Nørgaard's DD2).

With P = L Lᵀ, the *sigma points* are the mean x̄ and x̄ ± √3 Lₘ for each column m of L. From the
function's values f₀ and fₘ± there:

    slope along Lₘ       sₘ = (fₘ₊ − fₘ₋) / (2 √3)
    curvature along Lₘ   bₘ = (fₘ₊ + fₘ₋ − 2 f₀) / 6
    mean                 f₀ + Σ bₘ
    variance             Σ sₘ² + 2 Σ bₘ²

Unlike DD2, it leaves out the covariance that curvature gives between two different values.

There are K filters at once. A row of sigma points has 2n + 1 blocks of K columns: the means, then
those above for each m, and then those below.
"""

from __future__ import annotations

import math

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.models.angles import shortest
from gym_taskexp.numerics.small_matrices import add_dot_products

_SPREAD = math.sqrt(3)  # standard deviations, which matches a Gaussian's fourth moment
# The least deviation of a state, as shares of its scale and its value, so that slopes are defined.
_LEAST_OF_SCALE = 1e-6
_LEAST_OF_VALUE = 1e-9
LARGEST_VALUE = 1e150  # whose square is still finite


@routine
def cholesky_root(covariance: Array, mean: Array, scales: Array, root: Array) -> None:
    """Fill `root` with the lower triangular L. Its diagonal has a floor, so P may be singular."""
    size, filters = mean.shape
    for i in range(size):
        least_var = (_LEAST_OF_SCALE * scales[i] + _LEAST_OF_VALUE * abs(mean[i, 0])) ** 2
        for j in range(i + 1):
            entry = root[i, j]
            for k in range(filters):
                entry[k] = covariance[i, j, k]
            add_dot_products(root[i], root[j], j, -1.0, entry)
            if j < i:
                for k in range(filters):
                    entry[k] /= root[j, j, k]
            else:
                for k in range(filters):
                    entry[k] = math.sqrt(max(entry[k], least_var))


@routine
def place_sigma_points(mean: Array, root_row: Array, out: Array) -> None:
    """Fill one variable's row of sigma points, from its mean (K) and its row of L (n × K)."""
    size, filters = root_row.shape
    for k in range(filters):
        out[k] = mean[k]
    for m in range(size):
        above = out[(1 + m) * filters :]
        below = out[(1 + size + m) * filters :]
        for k in range(filters):
            above[k] = mean[k] + _SPREAD * root_row[m, k]
            below[k] = mean[k] - _SPREAD * root_row[m, k]


@routine
def divided_differences(
    values: Array, period: float, slopes: Array, mean: Array, variance: Array
) -> None:
    """From one row of `values` at the sigma points, fill its `slopes` (n × K) and its `mean` (K).

    The curvatures' part of its variance is added to `variance` (K).
    """
    size, filters = slopes.shape
    for k in range(filters):
        mean[k] = values[k]
    for m in range(size):
        above = values[(1 + m) * filters :]
        below = values[(1 + size + m) * filters :]
        for k in range(filters):
            rise = shortest(above[k] - values[k], period)
            fall = shortest(below[k] - values[k], period)
            curvature = (rise + fall) / (2 * _SPREAD**2)
            slopes[m, k] = (rise - fall) / (2 * _SPREAD)
            mean[k] += curvature
            variance[k] += 2 * curvature**2


@routine
def slopes_along_states(root: Array, slopes: Array) -> None:
    """Turn slopes along the columns of L into c, the slopes along the states: solve c L = s."""
    size, filters = slopes.shape
    for i in range(size - 1, -1, -1):
        for m in range(i + 1, size):
            for k in range(filters):
                slopes[i, k] -= slopes[m, k] * root[m, i, k]
        for k in range(filters):
            slopes[i, k] /= root[i, i, k]


@routine
def replace_undefined(values: Array, rows: int, filters: int) -> bool:
    """Where a sigma point has no value, use its filter's mean's, or else the first filter's.

    Returns False if even the first filter's mean has none.
    """
    undefined = 0
    for i in range(rows):
        for k in range(values.shape[1]):
            undefined += not abs(values[i, k]) < LARGEST_VALUE
    if not undefined:
        return True
    for k in range(values.shape[1]):
        for i in range(rows):
            if not abs(values[i, k]) < LARGEST_VALUE:
                if k == 0:
                    return False
                values[i, k] = values[i, k % filters if k >= filters else 0]
    return True
