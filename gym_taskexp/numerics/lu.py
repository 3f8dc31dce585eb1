"""Small linear systems inside kernels, by Gaussian elimination with partial pivoting.

Each routine works on the first `size` rows and columns of its arrays.
"""

from __future__ import annotations

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel


@inner_kernel
def factorise(matrix: Array, pivots: Array, size: int) -> None:
    """Overwrite `matrix` with L and U. The diagonal gets the reciprocals of U's."""
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        pivots[j] = pivot
        for m in range(j, size):
            matrix[j, m], matrix[pivot, m] = matrix[pivot, m], matrix[j, m]
        eliminate_column(matrix, j, size)


@inner_kernel
def eliminate_column(matrix: Array, j: int, size: int) -> None:
    """One step of the elimination, on the pivot that stands in row `j`."""
    matrix[j, j] = 1.0 / matrix[j, j]
    for i in range(j + 1, size):
        matrix[i, j] *= matrix[j, j]
        for m in range(j + 1, size):
            matrix[i, m] -= matrix[i, j] * matrix[j, m]


@inner_kernel
def solve(factors: Array, pivots: Array, vector: Array, size: int) -> None:
    """Overwrite `vector` with the solution of the system that `factorise` was given."""
    for j in range(size):
        vector[j], vector[pivots[j]] = vector[pivots[j]], vector[j]
        for i in range(j + 1, size):
            vector[i] -= factors[i, j] * vector[j]
    for j in range(size - 1, -1, -1):
        vector[j] *= factors[j, j]
        for i in range(j):
            vector[i] -= factors[i, j] * vector[j]
