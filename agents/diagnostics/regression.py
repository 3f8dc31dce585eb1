"""Linear regressions among a log's own columns, which need no fit of the task's model."""

from __future__ import annotations

import numpy as np

from agents.diagnostics.columns import TINY, Mask, Rows
from agents.diagnostics.fitted_log import FittedLog
from gym_taskexp.checks import Array

_LEAST_EIGENVALUE = 1e-11


def orthonormal_basis(columns: Array) -> Array:
    """A basis of a constant, which comes first, and of these columns."""
    centred = columns - columns.mean(axis=0)
    # The second term keeps a constant column's rounding from being scaled up to a direction.
    lengths = np.linalg.norm(centred, axis=0) + 1e-12 * np.abs(columns).sum(axis=0) + TINY
    unit = centred / lengths
    # The Gram matrix is used in place of scipy.linalg.orth, which is slower on long logs.
    values, vectors = np.linalg.eigh(unit.T @ unit)
    is_spanned = values > _LEAST_EIGENVALUE
    constant = np.full((len(columns), 1), len(columns) ** -0.5)
    return np.hstack([constant, unit @ (vectors[:, is_spanned] / np.sqrt(values[is_spanned]))])


def residual(basis: Array, values: Array) -> Array:
    """What is left of `values` after their regression on an orthonormal `basis`."""
    return values - basis @ (basis.T @ values)


def added_chi_squared(basis: Array, candidates: Array, targets: Array) -> Array:
    """For each candidate column, the χ² by which it explains the targets beyond `basis`."""
    new_parts = residual(basis, candidates)
    unexplained = orthonormal_basis(residual(basis, targets))[:, 1:]
    squares = np.sum(new_parts**2, axis=0) + 1e-16 * np.sum(candidates**2, axis=0) + TINY
    r_squared = np.sum((unexplained.T @ new_parts) ** 2, axis=0) / squares
    degrees_of_freedom = len(basis) - basis.shape[1]
    return np.asarray(-degrees_of_freedom * np.log1p(-r_squared.clip(0, 1 - 1e-12)))


def sparse_weights(columns: Array, target: Array) -> Array:
    """Least squares on as few columns as will do, by backward elimination from the last."""
    lengths = np.linalg.norm(columns, axis=0) + TINY
    factor = np.asarray(np.linalg.qr(np.column_stack([columns / lengths, target]), mode="r"))

    def solve(is_used: Mask) -> Array:
        weights = np.zeros(len(is_used))
        design = factor[:, :-1][:, is_used]
        weights[is_used] = np.linalg.lstsq(design, factor[:, -1], rcond=1e-10)[0]
        return weights

    def squared_error(is_used: Mask) -> float:
        return float(np.sum((factor @ np.append(solve(is_used), -1.0)) ** 2))

    is_used = np.ones(len(lengths), dtype=bool)
    # The columns that go may together explain as much as one five-sigma accident would.
    slack = (25 + len(is_used)) / len(target)
    allowed_error = squared_error(is_used) * (1 + slack) + 1e-20 * target @ target
    for i in reversed(range(len(is_used))):
        is_used[i] = False
        if not is_used.any() or squared_error(is_used) > allowed_error:
            is_used[i] = True
    return np.asarray(solve(is_used) / lengths)


def past_input(log: FittedLog, rows: Rows, index: int, lags: Array) -> Array:
    """A column of the drive (rows × lags). Lag 0 is just before each row. It was held at first."""
    run_starts = (rows - log.steps[rows])[:, None]
    return log.drive[np.maximum(rows[:, None] - 1 - lags, run_starts), index]


def acting_inputs(log: FittedLog, rows: Rows, lags: Array) -> Array:
    """Every input (rows × du), each at its own lag."""
    columns = [past_input(log, rows, j, lags[[j]]) for j in range(len(lags))]
    return np.hstack(columns) if columns else np.zeros((len(rows), 0))


def past_outputs(log: FittedLog, rows: Rows, order: int) -> Array:
    """The last `order` readings of each output before each row."""
    columns = []
    for j, output in enumerate(log.unwrapped_outputs.T):
        read = log.rows_read(j)
        latest = np.searchsorted(read, rows)[:, None] - np.arange(1, order + 1)
        columns.append(output[read[latest.clip(0)]] if read.size else np.zeros(latest.shape))
    return np.hstack(columns)
