"""What a design must go on fearing of the entries that look like zeros.

A weak effect that is taken for a zero gets no energy from a design that trusts the posterior, and
so stays hidden. That is likely while the effects that were found are themselves barely visible.
"""

from __future__ import annotations

import numpy as np

from agents.estimation.gibbs import Chain, Target
from agents.estimation.swept import RIDGE
from gym_taskexp.checks import Array

_VISIBLE = 3.0  # standard errors
_LEAST_FAINT = 0.1  # as if one more effect had been found, and were this faint


def suspected_covariance(target: Target, chain: Chain) -> Array:
    """What each zero would add to Cov δ if it alone came loose, times the effects' faintness."""
    gram, prior, eye = target.gram, target.prior, np.eye(len(target.gram))
    is_effect, is_held = (chain.variances > 0).mean(axis=0) > 0.5, prior.groups < 0
    sizes = (chain.means.mean(axis=0) - prior.centres[..., 0])[is_effect] ** 2
    visible = _VISIBLE**2 * np.einsum("ijj->ij", chain.covariance)[is_effect]
    faintness = (np.sum(visible / np.maximum(sizes, visible)) + _LEAST_FAINT) / (len(sizes) + 1)

    widest = np.where(is_held, 1.0, prior.variances[..., -1])
    precision = gram + eye * (RIDGE + 1 / widest)[:, None]
    among = np.where(is_effect[:, :, None] & is_effect[:, None], precision, eye)
    # A zero that comes loose moves the effects with it, by its regression on them.
    moves = eye - np.linalg.solve(among, precision * is_effect[:, :, None])
    variances = ~(is_effect | is_held) / np.sum(moves * (precision @ moves), axis=1).clip(RIDGE)
    return np.asarray(faintness * moves * variances[:, None] @ moves.swapaxes(1, 2))
