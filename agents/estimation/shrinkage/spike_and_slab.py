"""The prior of adaptive shrinkage: what each entry may be shrunk to, and at which scales.

An entry's *null* is its value if it has no effect. Its prior mixes a spike at the null, a spike at
the user's guess, and normal slabs of many widths around the guess.
"""

from __future__ import annotations

import functools

import numpy as np

from agents.estimation.posterior import Posterior
from agents.estimation.shrinkage.sampling_problem import NOT_SAMPLED, SPIKE, MixturePrior
from gym_taskexp.checks import Array
from gym_taskexp.information import probe_features
from gym_taskexp.task import Task

GUESS_SPIKE = 1
# Each component's deviation, in the entry's standard errors: the two spikes, and then the slabs.
_WIDTHS = np.array([0, 0, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e5])
# Entries with a guess of their own learn their weights apart from the others.
_UNGUESSED, _GUESSED = 0, 1
# Concentrations below 1 let a width that no entry needs lose nearly all its weight.
_CONCENTRATION = np.full((2, len(_WIDTHS)), 0.1)
_CONCENTRATION[_UNGUESSED, SPIKE] = 0.5
_ROUNDING = 1e-12


def null_parameters(plain: Posterior) -> Array:
    """θ with no effect in it."""
    if plain.estimates_matrix:
        return persistence_matrix(plain.task)
    return np.zeros(plain.task.shape)


@functools.lru_cache(maxsize=32)
def persistence_matrix(task: Task) -> Array:
    """The `A` by which each state stays put: 1/c at the first feature that is c times the state."""
    matrix = np.zeros(task.shape)
    states, features = probe_features(task)
    for row, state in zip(matrix, states, strict=True):
        with np.errstate(all="ignore"):
            ratios = state / features
            is_proportional = np.ptp(ratios, axis=1) < _ROUNDING * np.abs(ratios[:, 0])
        if is_proportional.any():
            feature = is_proportional.argmax()
            row[feature] = ratios[feature, 0]
    return matrix


def spike_and_slab_prior(plain: Posterior, units: Array, errors: Array) -> MixturePrior:
    """The prior of δ = (θ − the plain estimate) / `units`.

    `errors` are the plain standard errors in those units. An entry whose error is 0 stays at δ = 0.
    """
    dynamics = plain.task.dynamics
    estimate = plain.mean.reshape(units.shape)
    guess = dynamics.belief.mean.reshape(units.shape)
    precision = dynamics.belief.precision.reshape(units.shape)
    null = null_parameters(plain).reshape(units.shape)
    centre = np.where(dynamics.has_guess | (precision > 0), guess, null)
    is_guessed = centre != null
    is_left_alone = errors == 0

    means = np.repeat(((centre - estimate) / units)[..., None], len(_WIDTHS), axis=2)
    means[..., SPIKE] = (null - estimate) / units
    variances = (np.maximum(errors, 1.0)[..., None] * _WIDTHS) ** 2
    variances[..., -1] += means[..., -1] ** 2  # so that the widest slab reaches any estimate
    # No component is wider than the user's own prior.
    variances /= 1 + variances * (precision * units**2)[..., None]
    means[is_left_alone] = 0.0
    variances[is_left_alone] = 0.0

    plausibility = np.ones_like(means)
    plausibility[..., SPIKE] = np.exp(-0.5 * precision * (null - centre) ** 2)
    if plain.estimates_matrix:
        plausibility[..., GUESS_SPIKE] = is_guessed & (precision == 0)
    else:
        # A physical guess is never exact, and equations may not survive a zero that the user has
        # not named as a guess or a bound.
        plausibility[..., GUESS_SPIKE] = 0.0
        plausibility[..., SPIKE] *= (guess == 0) | (dynamics.low == 0) | (dynamics.high == 0)

    groups = np.where(is_guessed, _GUESSED, _UNGUESSED)
    groups[is_left_alone] = NOT_SAMPLED
    return MixturePrior(means, variances, plausibility, groups, _CONCENTRATION)
