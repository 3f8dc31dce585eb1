"""The covariance that a design adds for weak effects which the posterior mistook for zeros.

A design that trusts the posterior gives such an effect no energy, and so it stays hidden. That is
likely while the effects that were found are themselves barely visible.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from agents.estimation.shrinkage.gibbs import Chain
from agents.estimation.shrinkage.sampling_problem import NOT_SAMPLED, SPIKE, SamplingProblem
from agents.estimation.shrinkage.sweep_operator import RIDGE
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import diagonal, transposed

_VISIBLE = 3.0  # posterior deviations
_PRIOR_FAINTNESS = 0.1  # as if one more effect had been found, and were this faint


def missed_effect_covariance(problem: SamplingProblem, chain: Chain) -> Array:
    """What each zero would add to Cov δ if it alone were freed, times the effects' faintness."""
    is_effect = (chain.variances > 0).mean(axis=0) > 0.5
    is_sampled = problem.prior.groups != NOT_SAMPLED
    is_zero = is_sampled & ~is_effect
    identity = np.eye(len(problem.gram))

    widest_slab = np.where(is_sampled, problem.prior.variances[..., -1], 1.0)
    precision = problem.gram + identity * (RIDGE + 1 / widest_slab)[:, None]
    among_effects = np.where(is_effect[:, :, None] & is_effect[:, None], precision, identity)
    # Column j is how δ moves when zero j is freed: the effects follow, by its regression on them.
    directions = identity - np.linalg.solve(among_effects, precision * is_effect[:, :, None])
    precision_along = np.sum(directions * (precision @ directions), axis=1)
    variances = is_zero / precision_along.clip(RIDGE)
    covariance = (directions * variances[:, None]) @ transposed(directions)
    return np.asarray(_faintness(problem, chain, is_effect) * covariance)


def _faintness(problem: SamplingProblem, chain: Chain, is_effect: NDArray[np.bool_]) -> float:
    """The mean of min(1, (3 / z)²) over the effects, where z is one's size in deviations."""
    sizes = chain.means.mean(axis=0) - problem.prior.means[..., SPIKE]
    squared_sizes = sizes[is_effect] ** 2
    squared_visible = _VISIBLE**2 * diagonal(chain.covariance)[is_effect]
    faintness = squared_visible / np.maximum(squared_sizes, squared_visible)
    return float((faintness.sum() + _PRIOR_FAINTNESS) / (len(faintness) + 1))
