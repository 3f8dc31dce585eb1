"""Noise levels by restricted maximum likelihood, which allows for what the fit itself absorbs.

At the likelihood's peak, slow process noise hides in the parameters and the first states, and error
bars come out too small. Integrating those out adds ½ log det F to the cost, with F their
information. For least squares, this is the division by n − p.
"""

from __future__ import annotations

import math

import numpy as np

from agents.estimation.fisher_scoring import Descent, Optimum
from gym_taskexp.checks import Array

_ROUNDS, _TOLERANCE = 12, 2e-3
_FACTOR = 1.2  # by which a variance is raised, for the slope of log det F
_RIDGE = 1e-7


def with_unbiased_noise(descent: Descent, peak: Optimum) -> Array:
    """The values at the restricted likelihood's noise levels."""
    is_variance = descent.is_variance[descent.shared]
    if not is_variance.any():
        return peak.values
    means, now = Descent(descent.likelihood, descent.shared[~is_variance], descent.own), peak
    for _ in range(_ROUNDS):
        base = means.assess(now.values)
        volume, gradient = _half_log_det(base, base), now.terms.gradient.copy()
        for place in np.flatnonzero(is_variance):
            raised = now.values.copy()
            raised[:, descent.shared[place]] *= _FACTOR
            gradient[0, place] += (_half_log_det(means.assess(raised), base) - volume) / math.log(
                _FACTOR
            )
        if not np.isfinite(gradient).all():
            break
        values, promise = descent.step(
            now._replace(terms=now.terms._replace(gradient=gradient)), 1e-4
        )
        # Each unknown has absorbed about half a nat, so a far higher cost is a step gone astray.
        allowed = peak.cost + 2 * (len(means.shared) + len(means.own) * len(values))
        if not (found := descent.assess(values)).cost < allowed:
            break
        now = found
        if not promise > _TOLERANCE:
            break
    return means.minimise(now.values, 1e-4).values


def _half_log_det(at: Optimum, base: Optimum) -> float:
    """A ridge from `base` keeps out the directions that the data leave open."""
    if not at.cost < np.inf:
        return math.nan
    count = len(at.terms.shared)

    def padded(matrices: Array, reference: Array) -> Array:
        ridge = _RIDGE * np.einsum("...ii->...i", reference) + 1e-10
        return np.asarray(matrices + ridge[..., None] * np.eye(ridge.shape[-1]))

    cross, own = (
        at.terms.own[:, :, :count],
        padded(*(o.terms.own[:, :, count:] for o in (at, base))),
    )
    taken = np.einsum("ros,rot->st", cross, np.linalg.solve(own, cross))
    shared = padded(at.terms.shared, base.terms.shared) - taken
    return float(np.linalg.slogdet(own).logabsdet.sum() + np.linalg.slogdet(shared).logabsdet) / 2
