"""Matrix routines for kernels. At these sizes, a call to BLAS would cost more than the work."""

from __future__ import annotations

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine


@routine
def copy_rows(source: Array, target: Array, rows: int) -> None:
    for i in range(rows):
        for k in range(target.shape[1]):
            target[i, k] = source[i, k]


@routine
def add_rows(source: Array, target: Array) -> None:
    """Add `source`, which may have no rows, to the first rows of `target`."""
    for i in range(len(source)):
        for k in range(target.shape[1]):
            target[i, k] += source[i, k]


@routine
def fill(matrix: Array, value: float) -> None:
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            matrix[i, k] = value


@routine
def multiply(transposed: Array, columns: Array, out: Array) -> None:
    """out = transposedᵀ columns."""
    inner, rows = transposed.shape
    count = columns.shape[1]
    flat = out.reshape(rows * count)
    for i in range(rows * count):
        flat[i] = 0.0
    for j in range(inner):
        if count == 1:  # so that the inner loop is the long one
            value = columns[j, 0]
            for i in range(rows):
                flat[i] += transposed[j, i] * value
        else:
            for i in range(rows):
                weight = transposed[j, i]
                for k in range(count):
                    out[i, k] += weight * columns[j, k]


@routine
def add_dot_products(left: Array, right: Array, terms: int, sign: float, total: Array) -> None:
    """total ± Σₘ left[m] right[m], over the first `terms` rows, in each column."""
    if len(total) == 1:  # so that the inner loop is the long one
        value = total[0]
        for m in range(terms):
            value += sign * left[m, 0] * right[m, 0]
        total[0] = value
    else:
        for m in range(terms):
            for k in range(len(total)):
                total[k] += sign * left[m, k] * right[m, k]
