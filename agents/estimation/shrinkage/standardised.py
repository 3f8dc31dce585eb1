"""A plain posterior in the sampler's units, and which of its entries can be shrunk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.estimation.posterior import Posterior
from agents.estimation.shrinkage.sampling_problem import SamplingProblem
from agents.estimation.shrinkage.spike_and_slab import spike_and_slab_prior
from agents.estimation.shrinkage.sweep_operator import RIDGE
from gym_taskexp.checks import Array
from gym_taskexp.uncertainty import feature_lengths

# Errors this many times their units are beyond the sampler, which works on the normal equations.
_LARGEST_ERROR = 0.1 / RIDGE**0.5
# The data have said nothing of an entry if they add less than this share to its prior precision.
_LEAST_INFORMATION = 0.01


class Standardised(NamedTuple):
    """θ as δ = (θ − the plain estimate) / units. Arrays are rows × d.

    Attributes:
        problem: The likelihood and the prior of δ.
        units: Each entry's standard error, were all the others known.
        errors: The plain standard errors of δ, which scale its prior. 0 leaves an entry alone.
        is_too_vague: The entries that are left alone because of a vague entry in their row.
    """

    problem: SamplingProblem
    units: Array
    errors: Array
    is_too_vague: NDArray[np.bool_]

    @property
    def is_shrunk(self) -> NDArray[np.bool_]:
        return self.errors > 0


def standardise(plain: Posterior) -> Standardised:
    uncertainty = plain.uncertainty
    belief = uncertainty.belief
    assert belief is not None
    covariates = plain.covariates
    noise_var = uncertainty.noise_var[:, None]
    lengths = feature_lengths(covariates)
    units = np.sqrt(noise_var) / lengths

    errors = uncertainty.errors(covariates)
    is_informed = np.diag(covariates) > _LEAST_INFORMATION * noise_var * belief.precision
    is_candidate = belief.free & is_informed
    is_vague = is_candidate & _is_vague(plain, errors, units)
    is_too_vague = is_candidate & is_vague.any(axis=1, keepdims=True)
    errors = np.where(np.isinf(errors), 1.0, errors / units) * (is_candidate & ~is_too_vague)

    gram = covariates / np.outer(lengths, lengths)
    # At the plain estimate, the log-likelihood's gradient cancels that of the user's prior.
    scores = belief.precision * (plain.mean.reshape(units.shape) - belief.mean) * units
    problem = SamplingProblem(gram, scores, spike_and_slab_prior(plain, units, errors))
    return Standardised(problem, units, errors, is_too_vague)


def _is_vague(plain: Posterior, errors: Array, units: Array) -> NDArray[np.bool_]:
    """Whether each entry is too poorly determined for a Gaussian that the sampler can handle."""
    # Along a loose direction, the filter's likelihood is a curved ridge and no Gaussian.
    is_vague = np.where(
        np.isinf(errors), not plain.has_gaussian_likelihood, errors > _LARGEST_ERROR * units
    )
    if not plain.estimates_matrix:
        is_vague |= errors > plain.task.dynamics.spread
    return is_vague
