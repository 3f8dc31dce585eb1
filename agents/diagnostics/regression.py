"""Linear regressions on a log's own past, which need no fit of the task's model."""

from __future__ import annotations

import numpy as np

from agents.diagnostics.case import Case
from gym_taskexp.checks import Array


def span_of(columns: Array) -> Array:
    """An orthonormal basis of these columns and a constant."""
    centred = columns - columns.mean(axis=0)
    unit = centred / (np.linalg.norm(centred, axis=0) + 1e-12 * np.abs(columns).sum(0) + 1e-300)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    kept = values > 1e-11
    level = np.full((len(columns), 1), len(columns) ** -0.5)
    return np.hstack([level, unit @ (vectors[:, kept] / np.sqrt(values[kept]))])


def left_by(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


def busiest(case: Case, size: int) -> int:
    """The first of the `size` rows in which the inputs move most."""
    if len(case.steps) <= size + 1:
        return 0
    moves = np.abs(np.diff(case.inputs, axis=0))
    totals = np.cumsum(np.sqrt(moves / (moves.sum(axis=0) + 1e-300)).sum(axis=1))
    return max(int(np.argmax(totals[size:] - totals[:-size])) - size // 20, 0)


def past_input(case: Case, rows: Array, j: int, lags: Array) -> Array:
    """Lag 0 is the input just before each row. Before its run, it is taken to have been held."""
    first = (rows - case.steps[rows])[:, None]
    return case.inputs[np.maximum(rows[:, None] - 1 - lags, first), j]


def past_outputs(case: Case, rows: Array, order: int) -> Array:
    """The last `order` readings of each output before each row."""
    columns = []
    for y in case.smooth.T:
        read = np.flatnonzero(~np.isnan(y))
        last = np.searchsorted(read, rows)[:, None] - np.arange(1, order + 1)
        columns.append(y[read[last.clip(0)]] if read.size else np.zeros(last.shape))
    return np.hstack(columns)


def explained(basis: Array, candidates: Array, targets: Array) -> Array:
    """For each candidate, the χ² by which it explains the targets beyond what `basis` does."""
    own, left = left_by(basis, candidates), span_of(left_by(basis, targets))[:, 1:]
    sizes = np.sum(own**2, axis=0) + 1e-16 * np.sum(candidates**2, axis=0) + 1e-300
    shares = np.sum((left.T @ own) ** 2, axis=0) / sizes
    return np.asarray(-(len(basis) - basis.shape[1]) * np.log1p(-shares.clip(0, 1 - 1e-12)))
