import itertools

import numpy as np
import pytest
from conftest import rng
from scipy.special import gammaln
from scipy.stats import multivariate_normal

from agents.estimation.gibbs import Mixture, Target, conditional_noise, sample_chain

GRAM = np.array([[1.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 1.0]])


def problem(seed):
    """Two rows of three entries, in two groups, of which one entry is not sampled."""
    source, shape = rng(seed), (2, 3, 3)
    prior = Mixture(
        centres=source.normal(size=shape),
        variances=source.uniform(0.5, 2, shape) * [0, 1, 30],
        plausibility=source.uniform(0.3, 1, shape),
        groups=np.array([[0, 0, 1], [0, -1, 1]]),
        concentration=np.array([[1.0, 0.5, 0.5], [0.5, 1.0, 2.0]]),
    )
    return Target(GRAM, source.normal(size=(2, 3)), prior)


def given(target, choices):
    """By the textbook's formulas: the evidence for the choices, and each row's moments."""
    centres, variances, plausibility = (
        np.take_along_axis(part, choices[..., None], 2)[..., 0] for part in target.prior[:3]
    )
    evidence, noise, moments = plausibility.prod(), np.linalg.inv(GRAM), []
    for centre, variance, peak in zip(centres, variances, target.slope @ noise, strict=True):
        evidence *= multivariate_normal.pdf(peak, centre, noise + np.diag(variance))
        gain = np.diag(variance) @ np.linalg.inv(noise + np.diag(variance))
        moments.append((centre + gain @ (peak - centre), gain @ noise))
    for group, concentration in enumerate(target.prior.concentration):
        counts = np.bincount(choices[target.prior.groups == group], minlength=3)
        evidence *= np.exp(gammaln(concentration + counts).sum())
    return evidence, *map(np.array, zip(*moments, strict=True))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_chain_has_the_moments_that_enumeration_gives(seed):
    target = problem(seed)
    every = [np.reshape(c, (2, 3)) for c in itertools.product(range(3), repeat=6) if c[4] == 2]
    odds, means, within = map(np.array, zip(*(given(target, c) for c in every), strict=True))
    mean = np.average(means, axis=0, weights=odds)
    between = np.einsum("cia,cib->ciab", means - mean, means - mean)
    chain = sample_chain(target, 100_000)
    np.testing.assert_allclose(chain.means.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(
        chain.covariance, np.average(within + between, axis=0, weights=odds), atol=0.05
    )


def test_each_sweep_and_its_draws_have_the_moments_of_its_choices():
    target, source = problem(2), rng()
    chain = sample_chain(target, 20)
    for choices, means, variances in zip(*chain[:3], strict=True):
        _, mean, covariance = given(target, choices)
        np.testing.assert_allclose(means, mean, atol=1e-9)
        np.testing.assert_allclose(variances, np.einsum("ijj->ij", covariance), atol=1e-9)
    choices = np.array([[2, 1, 0], [1, 2, 2]])
    draws = np.array([conditional_noise(target, choices, source) for _ in range(3000)])
    found = np.einsum("nia,nib->iab", draws, draws) / len(draws)
    np.testing.assert_allclose(found, given(target, choices)[2], rtol=0.1, atol=0.05)
