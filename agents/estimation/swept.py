"""A Gaussian likelihood exp(hᵀδ − ½ δᵀ G δ) under normal priors that change one entry at a time.

chosen: each entry's prior mean and variance (2 × d). A variance of 0 pins it, and else it is loose.
table: G plus the priors' precisions, *swept* (Goodnight's operator) on the loose entries.
sources: a pinned entry's value, or a loose one's h plus its prior's pull.

An entry's likelihood under the others' priors then costs O(d), and a change of its prior O(d²).
"""

from __future__ import annotations

import functools

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel

# On G's unit diagonal, so that features which repeat each other leave it invertible.
RIDGE = 1e-12
# Rows are short, so that passing the arrays would cost more than the arithmetic.
inlined = functools.partial(inner_kernel, forceinline=True)


@inlined
def cavity(
    slope: Array, j: int, chosen: Array, table: Array, sources: Array
) -> tuple[float, float]:
    """The precision and the peak of entry j's likelihood, under the others' priors."""
    pull = 0.0
    for k in range(len(sources)):
        if k != j:
            pull += table[j, k] * sources[k]
    precision = table[j, j]
    if chosen[1, j] > 0:
        pull /= -table[j, j]
        precision = -1 / table[j, j] - 1 / chosen[1, j]
    precision = max(precision, RIDGE)
    return precision, (slope[j] - pull) / precision


@inlined
def build(gram: Array, slope: Array, chosen: Array, table: Array, sources: Array) -> None:
    for j in range(len(slope)):
        for k in range(len(slope)):
            table[j, k] = gram[j, k]
        table[j, j] += RIDGE
    for j in range(len(slope)):
        variance, chosen[1, j] = chosen[1, j], 0.0
        move(slope, j, chosen[0, j], variance, chosen, table, sources)


@inlined
def move(
    slope: Array,
    j: int,
    centre: float,
    variance: float,
    chosen: Array,
    table: Array,
    sources: Array,
) -> None:
    """Give entry j another prior. The loose entries' mean is then −table · sources."""
    if chosen[1, j] > 0:
        _sweep(table, j, -1.0)
        table[j, j] -= 1 / chosen[1, j]
    chosen[0, j], chosen[1, j], sources[j] = centre, variance, centre
    if variance > 0:
        table[j, j] = max(table[j, j], RIDGE) + 1 / variance
        _sweep(table, j, 1.0)
        sources[j] = slope[j] + centre / variance


@inlined
def _sweep(table: Array, j: int, direction: float) -> None:
    size, inverse = len(table), 1 / table[j, j]
    pivot = table[j]
    for a in range(size):
        if a != j:
            row = table[a]
            factor = row[j] * inverse
            for b in range(size):
                row[b] -= factor * pivot[b]
            row[j] = direction * factor
    for a in range(size):
        pivot[a] = table[a, j]
    pivot[j] = -inverse


@inlined
def record(
    chosen: Array, table: Array, sources: Array, mean: Array, variance: Array, total: Array
) -> None:
    """The moments of δ given the choices. Its covariance is added to `total`."""
    for j in range(len(sources)):
        mean[j], variance[j] = chosen[0, j], 0.0
        if chosen[1, j] > 0:
            mean[j], variance[j] = 0.0, -table[j, j]
            for k in range(len(sources)):
                mean[j] -= table[j, k] * sources[k]
                if chosen[1, k] > 0:
                    total[j, k] -= table[j, k]
