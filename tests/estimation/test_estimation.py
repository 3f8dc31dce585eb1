import numpy as np
import pytest
from conftest import CART_MATRIX, cart_env, cart_task, explored, rng
from hypothesis import given
from hypothesis import strategies as st

from agents.estimation import prior_posterior
from gym_taskexp import Prior, Trajectory
from gym_taskexp.uncertainty import Uncertainty

TASK = cart_task()


def transitions(points, matrix=CART_MATRIX, noise=0.0):
    """One run for each row [position, speed, force]."""
    targets = np.c_[points, np.ones(len(points))] @ matrix.T + noise
    return [Trajectory([p[:2], t], [p[2:]]) for p, t in zip(points, targets, strict=True)]


def fitted(runs, task=TASK):
    return prior_posterior(task).updated(*runs)


@given(st.integers(0, 2**32), st.integers(1, 29))
def test_updates_in_any_pieces_equal_numpys_least_squares(seed, cut):
    points = rng(seed).normal(size=(30, 3))
    runs = transitions(points, noise=rng(seed + 1).normal(size=(30, 2)))
    expected = np.linalg.lstsq(np.c_[points, np.ones(30)], [run.states[1] for run in runs])[0].T
    np.testing.assert_allclose(fitted(runs[:cut]).updated(*runs[cut:]).mean, expected, atol=1e-10)


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_the_units_of_features_do_not_matter(exponents):
    scales = 10.0 ** np.array(exponents)
    matrix = CART_MATRIX / np.append(scales, 1.0)
    estimate = fitted(transitions(rng().normal(size=(20, 3)) * scales, matrix)).mean
    np.testing.assert_allclose(estimate * np.append(scales, 1.0), CART_MATRIX, atol=1e-10)


def test_collinearity_that_defeats_the_normal_equations():
    points = rng().normal(size=(50, 3))
    points[:, 1] = points[:, 0] + 1e-8 * points[:, 1]
    np.testing.assert_allclose(fitted(transitions(points)).mean, CART_MATRIX, atol=1e-6)


def test_too_few_data_are_fitted_exactly_and_the_rest_stays_at_the_guess():
    points = np.array([[1.0, 2.0, 0.0], [2.0, -1.0, 0.0]])
    posterior = fitted(transitions(points), cart_task(prior=Prior(guess=7.0)))
    features = np.c_[points, np.ones(2)]
    np.testing.assert_allclose(features @ posterior.mean.T, features @ CART_MATRIX.T)
    assert posterior.mean[:, 2].tolist() == [7.0, 7.0]


def test_a_gaussian_prior_and_known_entries_match_the_closed_form():
    known = np.full((2, 4), np.nan)
    known[0, 0] = 1.0
    task = cart_task(prior=Prior(known=known, guess=0.5, std=0.1), noise_var=[0.01, 0.04])
    points = rng().normal(size=(6, 3))
    runs = transitions(points, noise=rng(1).normal(0, 0.1, (6, 2)))
    posterior, targets = fitted(runs, task), np.array([run.states[1] for run in runs])
    for row, first, noise in ((0, 1, 0.01), (1, 0, 0.04)):
        features = np.c_[points, np.ones(6)][:, first:]
        covariance = np.linalg.inv(features.T @ features / noise + 100 * np.eye(4 - first))
        mean = covariance @ (features.T @ (targets[:, row] - first * points[:, 0]) / noise + 50)
        np.testing.assert_allclose(posterior.mean[row, first:], mean)
        own = posterior.uncertainty.covariance(posterior.covariates)[row]
        np.testing.assert_allclose(own[first:, first:], covariance, rtol=1e-7)
    assert posterior.mean[0, 0] == posterior.sample(rng())[0, 0] == 1.0


def test_samples_have_the_posteriors_covariance():
    posterior, source = fitted(transitions(rng().normal(size=(40, 3)))), rng(1)
    draws = np.array([posterior.sample(source)[1] for _ in range(3000)])
    expected = 0.01 * np.linalg.inv(posterior.covariates)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.1 * expected.max())


def test_each_states_noise_is_estimated_when_not_given():
    agent = explored("gaussian", cart_env([0.01, 0.25], noise_var=None), 200)
    np.testing.assert_allclose(agent.posterior.noise_var, [0.01, 0.25], rtol=0.1)


def test_pruning_equals_a_refit_without_the_idle_features():
    points = rng().normal(size=(400, 3))
    runs = transitions(points, noise=rng(1).normal(0, 0.1, (400, 2)))
    posterior = fitted(runs)
    pruned = posterior.pruned()
    np.testing.assert_array_equal(posterior.mean, fitted(runs).mean)  # the estimate is untouched
    np.testing.assert_array_equal(np.abs(pruned) > 1e-12, CART_MATRIX != 0)
    refit = np.linalg.lstsq(points[:, :2], [run.states[1, 0] for run in runs])[0]
    np.testing.assert_allclose(pruned[0, :2], refit)


def test_predicted_excess_is_unbounded_only_if_an_unseen_direction_matters():
    uncertainty, covariates = Uncertainty(np.array([0.1])), np.diag([4.0, 0.0])
    assert uncertainty.predicted_excess(np.diag([8.0, 0.0])[None], covariates) == pytest.approx(0.1)
    assert uncertainty.predicted_excess(np.eye(2)[None], covariates) == np.inf
    assert uncertainty.predicted_excess(np.eye(2)[None], np.ones((2, 2))) == np.inf
