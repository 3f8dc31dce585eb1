"""Matrix operations that are BLAS when Python calls them, and plain loops inside a kernel.

A routine that is written in these serves both callers. A kernel's matrices are so small that BLAS
would cost more than the work. Python's may be large, and it need not wait for a compiler: the
Riccati recursion is 12 times quicker in loops at 7 states, and 10 times quicker in BLAS at 190.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from gym_taskexp.checks import Array
from gym_taskexp.compile import in_kernels


def multiply(left: Array, right: Array, out: Array) -> None:
    """out = left right. `out` is C-contiguous."""
    left.dot(right, out)


@in_kernels(multiply)
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


def multiply_add(left: Array, right: Array, addend: Array, out: Array) -> None:
    """out = left right + addend. `addend` may be `out`."""
    np.add(left.dot(right), addend, out)


@in_kernels(multiply_add)
def _multiply_add(left: Array, right: Array, addend: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            out[i, j] = total + addend[i, j]


def symmetrise(matrix: Array) -> None:
    """Replace `matrix` by its symmetric part."""
    np.multiply(matrix.T.copy() + matrix, 0.5, matrix)


@in_kernels(symmetrise)
def _symmetrise(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


def minimise_quadratic(rows: Array, gain: Array, root: Array) -> float:
    """From `rows` = [N | M], fill `gain` with −M⁻¹ N and `root` with L, where L Lᵀ = M⁻¹.

    Return the least Cholesky pivot of M, as a share of its diagonal entry. If M is not positive
    definite, that is 0 and the results are NaN.
    """
    n = gain.shape[1]
    block = rows[:, n:]
    factor, failed = dpotrf(block)
    pivots = factor.diagonal().tolist()
    if failed or not math.isfinite(sum(pivots)):
        gain[:] = root[:] = np.nan
        return 0.0
    np.negative(dpotrs(factor, rows[:, :n])[0], gain)
    root[:] = dtrtri(factor)[0]
    return min([pivot * pivot / block.item(i, i) for i, pivot in enumerate(pivots)])


@in_kernels(minimise_quadratic)
def _minimise_quadratic(rows: Array, gain: Array, root: Array) -> float:
    """Make the inputs orthonormal under M one at a time, as the columns of L. K = −L Lᵀ N."""
    m, n = gain.shape
    least = 1.0
    for j in range(m):
        pivot = rows[j, n + j]
        for i in range(m):
            root[i, j] = 1.0 if i == j else 0.0
        for earlier in range(j):
            overlap = 0.0
            for i in range(j):
                overlap += root[i, earlier] * rows[i, n + j]
            for i in range(j):
                root[i, j] -= overlap * root[i, earlier]
            pivot -= overlap * overlap
        least = min(least, pivot / rows[j, n + j]) if 0 < pivot < np.inf else 0.0
        scale = 1 / np.sqrt(pivot) if least else np.nan
        for i in range(m):
            root[i, j] *= scale
        for k in range(n):
            whitened = 0.0
            for i in range(j + 1):
                whitened += root[i, j] * rows[i, k]
            gain[j, k] = 0.0
            for i in range(j + 1):
                gain[i, k] -= root[i, j] * whitened
    return least
