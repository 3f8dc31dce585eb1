"""How often the adaptive estimator's 95% intervals hold the truth, by the size of an effect."""

import numpy as np

from agents.estimation.shrinkage.adaptive import Adaptive
from agents.estimation.shrinkage.spike_and_slab import persistence_matrix
from gym_taskexp.checks import Array

EFFECT_SIZES = ("zero", "small", "large")
LARGE_EFFECT = 3.0  # in least-squares standard errors


def holds_truth(posterior: Adaptive, truth: Array) -> tuple[Array, Array]:
    """For each entry of A, whether `intervals()` holds it, and whether ± 1.96 errors do."""
    low, high = posterior.intervals()
    is_in_interval = (low <= truth) & (truth <= high)
    is_within_errors = np.abs(posterior.mean - truth) <= 1.96 * posterior.errors
    return is_in_interval, is_within_errors


def coverage_counts(posterior: Adaptive, truth: Array) -> list[int]:
    """For each of `EFFECT_SIZES`: its entries, and how many each test of `holds_truth` passes."""
    effects = np.abs(truth - persistence_matrix(posterior.task))
    is_zero = effects == 0
    is_large = effects >= LARGE_EFFECT * posterior.plain.errors
    is_small = ~is_zero & ~is_large
    is_in_interval, is_within_errors = holds_truth(posterior, truth)
    counts = []
    for has_size in (is_zero, is_small, is_large):
        counts += [has_size.sum(), is_in_interval[has_size].sum(), is_within_errors[has_size].sum()]
    return counts


def coverage_cells(counts: Array) -> list[str]:
    """One cell for each of `EFFECT_SIZES`, from one row of `coverage_counts` a trial."""
    totals = counts.sum(axis=0).reshape(len(EFFECT_SIZES), -1)
    cells = []
    for entries, in_interval, within_errors in totals:
        if entries:
            shares = f"{in_interval / entries:.1%}, {within_errors / entries:.1%}"
            cells.append(f"{shares} of {entries:,.0f}")
        else:
            cells.append("none")
    return cells
