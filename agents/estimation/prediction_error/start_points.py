"""The parameters from which a multistart begins: Latin hypercubes around a first guess."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics

STARTS = 8


def near_starts(dynamics: Dynamics, guess: Array, count: int) -> Array:
    """The guess itself, and then others around it (count × parameters)."""
    guess = guess.ravel()
    quantiles = _latin_hypercube(count - 1, len(guess), seed=count)
    return np.vstack([guess, _around(dynamics, guess, quantiles, width=1.0)])


def far_starts(dynamics: Dynamics, guess: Array, count: int) -> Array:
    """Starts for a poor guess. Half lie widely around it, and half span the bounds."""
    guess = guess.ravel()
    quantiles = _latin_hypercube(count, len(guess), seed=count)
    starts = _around(dynamics, guess, quantiles, width=2.0)

    low, high = dynamics.low, dynamics.high
    with np.errstate(all="ignore"):
        across = np.where(low > 0, low * (high / low) ** quantiles, low + (high - low) * quantiles)
    has_only_bounds = dynamics.belief.free.ravel() & (dynamics.belief.precision.ravel() == 0)
    starts[1::2] = np.where(np.isfinite(across) & has_only_bounds, across, starts)[1::2]
    return starts


def _around(dynamics: Dynamics, guess: Array, quantiles: Array, width: float) -> Array:
    """Normal around the guess, or log-normal for a parameter that keeps its sign."""
    low, high = dynamics.low, dynamics.high
    has_prior = dynamics.belief.precision.ravel() > 0
    keeps_sign = ((low >= 0) | (high <= 0)) & (guess != 0) & ~has_prior
    deviates = width * ndtri(quantiles)
    spread = np.where(has_prior, dynamics.spread, 2 * dynamics.spread)
    starts = np.where(keeps_sign, guess * np.exp(deviates), guess + spread * deviates)

    # A start outside a bound goes 10% to 95% of the way there, so that not all land on the bound.
    clipped = starts.clip(low, high)
    share_of_way = 0.1 + 1.7 * np.abs(quantiles - 0.5)
    starts = np.where(starts == clipped, starts, guess + (clipped - guess) * share_of_way)
    return np.where(dynamics.belief.free.ravel(), starts, guess)


def _latin_hypercube(count: int, dimensions: int, seed: int) -> Array:
    """Points in the unit cube, with one at the centre of each of `count` slices of each axis.

    This is `scipy.stats.qmc.LatinHypercube(scramble=False)`. Importing that takes several times as
    long as a small fit does.
    """
    centres = (np.arange(count) + 0.5) / max(count, 1)
    return np.random.default_rng(seed).permuted(np.tile(centres, (dimensions, 1)), axis=1).T
