"""A symmetric matrix without its negative eigenvalues, in a kernel.

Jacobi's rotations find the eigenvalues. At these sizes they are quicker than LAPACK, both to run
and to compile, and a Hessian that is nearly diagonal needs few.
"""

from __future__ import annotations

import math

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine

_MOST_SWEEPS = 12
_NEGLIGIBLE = 1e-7  # an entry, beside the geometric mean of the two diagonal ones


@routine
def add_positive_part(matrix: Array, vectors: Array, indices: Array, total: Array) -> None:
    """Add it to the rows and columns `indices` of `total`. The first two are overwritten."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(_MOST_SWEEPS):
        rotations = 0
        for p in range(size):
            for q in range(p):
                if matrix[p, q] ** 2 > _NEGLIGIBLE**2 * abs(matrix[p, p] * matrix[q, q]):
                    _rotate(matrix, vectors, p, q)
                    rotations += 1
        if not rotations:
            break
    for m in range(size):
        value = max(matrix[m, m], 0.0)
        for i in range(size):
            for j in range(size):
                total[indices[i], indices[j]] += value * vectors[m, i] * vectors[m, j]


@routine
def _rotate(matrix: Array, vectors: Array, p: int, q: int) -> None:
    """Turn the axes p and q so that their entry vanishes. `vectors` has an axis in each row."""
    entry = matrix[p, q]
    half_gap = (matrix[q, q] - matrix[p, p]) / 2
    tangent = entry / (half_gap + math.copysign(math.hypot(half_gap, entry), half_gap))
    cosine = 1 / math.sqrt(1 + tangent**2)
    sine = tangent * cosine
    for k in range(len(matrix)):
        along_p = vectors[p, k]
        vectors[p, k] = cosine * along_p - sine * vectors[q, k]
        vectors[q, k] = sine * along_p + cosine * vectors[q, k]
        if k != p and k != q:
            along_p = matrix[p, k]
            matrix[p, k] = matrix[k, p] = cosine * along_p - sine * matrix[q, k]
            matrix[q, k] = matrix[k, q] = sine * along_p + cosine * matrix[q, k]
    matrix[p, p] -= tangent * entry
    matrix[q, q] += tangent * entry
    matrix[p, q] = matrix[q, p] = 0.0
