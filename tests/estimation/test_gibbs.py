import itertools

import numpy as np
import pytest
from conftest import rng
from scipy.special import gammaln
from scipy.stats import multivariate_normal

from agents.estimation.shrinkage.gibbs import conditional_noise, sample_chain
from agents.estimation.shrinkage.sampling_problem import MixturePrior, SamplingProblem

GRAM = np.array([[1.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 1.0]])


def small_problem(seed):
    """Two rows of three entries, in two groups, of which one entry is not sampled."""
    source, shape = rng(seed), (2, 3, 3)
    prior = MixturePrior(
        means=source.normal(size=shape),
        variances=source.uniform(0.5, 2, shape) * [0, 1, 30],
        plausibility=source.uniform(0.3, 1, shape),
        groups=np.array([[0, 0, 1], [0, -1, 1]]),
        concentration=np.array([[1.0, 0.5, 0.5], [0.5, 1.0, 2.0]]),
    )
    return SamplingProblem(GRAM, source.normal(size=(2, 3)), prior)


def given(problem, choices):
    """By the textbook's formulas: the evidence for the choices, and each row's moments."""
    centres, variances, plausibility = (
        np.take_along_axis(part, choices[..., None], 2)[..., 0] for part in problem.prior[:3]
    )
    evidence, noise, moments = plausibility.prod(), np.linalg.inv(GRAM), []
    for centre, variance, peak in zip(centres, variances, problem.scores @ noise, strict=True):
        evidence *= multivariate_normal.pdf(peak, centre, noise + np.diag(variance))
        gain = np.diag(variance) @ np.linalg.inv(noise + np.diag(variance))
        moments.append((centre + gain @ (peak - centre), gain @ noise))
    for group, concentration in enumerate(problem.prior.concentration):
        counts = np.bincount(choices[problem.prior.groups == group], minlength=3)
        evidence *= np.exp(gammaln(concentration + counts).sum())
    return evidence, *map(np.array, zip(*moments, strict=True))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_chain_has_the_moments_that_enumeration_gives(seed):
    problem = small_problem(seed)
    every = [np.reshape(c, (2, 3)) for c in itertools.product(range(3), repeat=6) if c[4] == 2]
    odds, means, within = map(np.array, zip(*(given(problem, c) for c in every), strict=True))
    mean = np.average(means, axis=0, weights=odds)
    between = np.einsum("cia,cib->ciab", means - mean, means - mean)
    chain = sample_chain(problem, 100_000)
    np.testing.assert_allclose(chain.means.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(
        chain.covariance, np.average(within + between, axis=0, weights=odds), atol=0.05
    )


def test_each_scan_and_its_draws_have_the_moments_of_its_choices():
    problem, source = small_problem(2), rng()
    chain = sample_chain(problem, 20)
    for choices, means, variances in zip(*chain[:3], strict=True):
        _, mean, covariance = given(problem, choices)
        np.testing.assert_allclose(means, mean, atol=1e-9)
        np.testing.assert_allclose(variances, np.einsum("ijj->ij", covariance), atol=1e-9)
    choices = np.array([[2, 1, 0], [1, 2, 2]])
    draws = np.array([conditional_noise(problem, choices, source) for _ in range(3000)])
    found = np.einsum("nia,nib->iab", draws, draws) / len(draws)
    np.testing.assert_allclose(found, given(problem, choices)[2], rtol=0.1, atol=0.05)


@pytest.mark.parametrize(
    "change",
    [
        {"gram": np.eye(2)},
        {"scores": np.zeros((1, 3))},
        {"variances": np.ones((2, 3, 2))},
        {"plausibility": np.ones((2, 2, 3))},
        {"groups": np.zeros((2, 2), dtype=int)},
        {"groups": np.full((2, 3), 2)},
        {"groups": np.full((2, 3), -2)},
        {"concentration": np.ones((2, 2))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_arrays_that_do_not_fit_together_never_reach_the_kernel(change):
    problem, (name,) = small_problem(0), change
    if name in MixturePrior._fields:
        change = {"prior": problem.prior._replace(**change)}
    with pytest.raises(ValueError, match=name):
        sample_chain(problem._replace(**change), 4)
