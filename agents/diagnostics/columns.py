"""Statistics of a log's columns, in which NaN marks a missing value."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.checks import Array

Mask = NDArray[np.bool_]
Rows = NDArray[np.int64]

# Keeps a division finite where a column is all zeros.
TINY = 1e-300


def quantiles(values: Array, share: float) -> Array:
    """The quantile of each column's finite values, or 0 if it has none."""
    columns = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.quantile(column, share) if column.size else 0.0 for column in columns])


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def stretches(mask: Mask) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def resolution_of(values: Array) -> float:
    """The step to which `values` are rounded, which is next to nothing if they are not."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return 0.0
    # Where values repeat they lie on a grid, and a few that are off it must not hide its step.
    share = 0.25 if len(gaps) < len(values) / 2 else 0.0
    return float(np.quantile(gaps, share, method="lower"))


def log_likelihood_ratio(errors: Array, other_errors: Array, floor: Array) -> float:
    """In nats, how much better a fit with `errors` is than one with `other_errors`.

    It is Σ (n / 2) log(other variance / variance) over the outputs, on the n readings that both
    fits have. No output counts as predicted to better than its `floor`.
    """
    is_shared = ~np.isnan(errors + other_errors)
    counts = is_shared.sum(axis=0)

    def squares(values: Array) -> Array:
        scaled = np.where(is_shared, values / floor, 0.0)
        return np.asarray(np.sum(scaled**2, axis=0) + counts + TINY)

    return float(counts @ np.log(squares(other_errors) / squares(errors)) / 2)
