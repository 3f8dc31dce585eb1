"""A loss for the mean cost over draws of a model, which a few hopeless draws cannot dominate.

ρ(c) = c up to a threshold t, and t (1 + log(c / t)) beyond it
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array

# A cost or a state beyond this counts as diverged. Anything below it can still be squared.
OVERFLOW = 1e150
_THRESHOLD_OVER_MEDIAN = 100.0


def loss_threshold(costs: Array) -> float:
    """The threshold t, given the costs of a fair controller. It is inf if they all diverge."""
    sizes = np.abs(costs)
    sizes = sizes[sizes < OVERFLOW]
    if not len(sizes):
        return np.inf
    return _THRESHOLD_OVER_MEDIAN * float(np.median(sizes)) + 1e-300


def robust_loss(costs: Array, threshold: float) -> Array:
    """ρ of each cost. Under a finite threshold, it is finite even where the cost is not."""
    if threshold == np.inf:
        return costs
    log_ratio = np.log(np.fmin(np.maximum(costs, threshold), OVERFLOW)) - np.log(threshold)
    return np.fmin(costs, threshold) + threshold * log_ratio


def robust_weights(costs: Array, threshold: float) -> Array:
    """The derivative of ρ, which is how much each cost still counts."""
    return np.where(costs < OVERFLOW, threshold / np.fmax(costs, threshold), 0.0)
