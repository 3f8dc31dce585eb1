import dataclasses

import numpy as np
import pytest
from conftest import cart_task, make, rng
from scipy.stats import norm

from agents.design.objectives import WeightedTrace
from agents.estimation import prior_posterior
from agents.estimation.shrinkage.spike_and_slab import persistence_matrix
from gym_taskexp import InputError, Prior, Trajectory

DRONE = make("drone").unwrapped
TASK, SPARSE = DRONE.task, DRONE.scorer.model.matrix


def points_and_targets(matrix, seed=0, count=200, noise=0.1**0.5):
    source = rng(seed)
    points = source.normal(size=(count, 9)) + 0.7 * source.normal(size=(count, 1))
    draws = noise * source.normal(size=(count, 6))
    return points, np.c_[points, np.ones(count)] @ matrix.T + draws


def fitted(points, targets, task=TASK):
    """Every other row of the run is missing, so that its transitions are the given ones."""
    dx, gap = task.state_dim, np.full_like(targets, np.nan)
    states = np.stack([points[:, :dx], targets, gap], axis=1).reshape(-1, dx)
    run = Trajectory(states, np.repeat(points[:, dx:], 3, axis=0)[:-1])
    return prior_posterior(task, "adaptive").updated(run)


def errors_over_seeds(matrix_of, task=TASK, count=2000):
    """The summed squared error of the adaptive estimate, over that of least squares."""
    total = np.zeros(2)
    for seed in range(8):
        matrix = matrix_of(rng(100 + seed))
        posterior = fitted(*points_and_targets(matrix, seed, count), task)
        total += [np.sum((each.mean - matrix) ** 2) for each in (posterior, posterior.plain)]
    return total[0] / total[1]


def with_prior(**prior):
    return dataclasses.replace(TASK, prior=Prior(**prior))


def test_a_sparse_matrix_costs_little_more_than_its_seven_effects():
    assert errors_over_seeds(lambda _: SPARSE) < 0.2


@pytest.mark.parametrize("size", [0.003, 0.01, 0.03, 1.0])
def test_a_dense_matrix_loses_next_to_nothing(size):
    assert errors_over_seeds(lambda source: SPARSE + size * source.normal(size=(6, 10))) < 1.1


def test_a_good_guess_helps_and_a_bad_one_does_not_hide_the_zeros():
    dense = rng().normal(size=(6, 10))
    assert errors_over_seeds(lambda _: dense + np.eye(6, 10, 4), with_prior(guess=dense)) < 0.25
    assert errors_over_seeds(lambda _: SPARSE, with_prior(guess=dense)) < 0.25


def test_known_entries_stay_and_a_tight_prior_outweighs_the_data():
    known, std, guess = np.full((6, 10), np.nan), np.full((6, 10), np.inf), np.zeros((6, 10))
    known[0, 1], (guess[2, 0], std[2, 0]), (guess[3, 0], std[3, 0]) = 0.25, (0.05, 2e-3), (1, 1e-9)
    posterior = fitted(*points_and_targets(SPARSE), with_prior(known=known, guess=guess, std=std))
    assert posterior.mean[0, 1] == posterior.sample(rng())[0, 1] == 0.25
    assert posterior.errors[0, 1] == 0
    assert posterior.mean[[2, 3], 0] == pytest.approx([0.05, 1], abs=1e-3)
    assert posterior.errors[[2, 3], 0] == pytest.approx([2e-3, 1e-9], rel=0.05)


def rescaled_features(x, u):
    return 1e6 * x[0], x[1], 1e-5 * u[0], -3.0


def test_the_features_units_change_nothing():
    units, points = np.array([1e6, 1, 1e-5, -3]), rng().normal(size=(60, 3))
    targets = points[:, :2] + 0.3 * points[:, 1:] + 0.1 * rng(1).normal(size=(60, 2))
    own, other = (
        fitted(points, targets, cart_task(**c)) for c in ({}, {"features": rescaled_features})
    )
    assert persistence_matrix(other.task) == pytest.approx(np.eye(2, 4) / units)
    np.testing.assert_allclose(other.mean * units, own.mean, atol=1e-9)
    np.testing.assert_allclose(other.errors * abs(units), own.errors, rtol=1e-6)
    np.testing.assert_allclose(other.support, own.support, atol=1e-6)


def test_draws_errors_intervals_and_support_describe_one_posterior():
    posterior, source = fitted(*points_and_targets(SPARSE, count=60)), rng()
    draws, (low, high) = (
        np.array([posterior.sample(source) for _ in range(2000)]),
        posterior.intervals(0.8),
    )
    errors, often = posterior.errors, posterior.support > 0.1
    assert 7 < often.sum() < 40
    assert (np.abs(draws.mean(axis=0) - posterior.mean) < 0.15 * errors).all()
    np.testing.assert_allclose(
        draws.std(axis=0)[often & (errors > 0.02)], errors[often & (errors > 0.02)], rtol=0.15
    )
    assert np.diag(posterior.covariance()) == pytest.approx(errors.ravel() ** 2)
    assert max((draws < low).mean(axis=0).max(), (draws > high).mean(axis=0).max()) < 0.13
    assert ((draws <= low + 1e-9).mean(axis=0) > 0.07).all()
    signs = np.maximum((draws > 0).mean(axis=0), (draws < 0).mean(axis=0))
    np.testing.assert_allclose(posterior.support, signs, atol=0.04)


def test_the_plain_posteriors_intervals_are_the_normal_ones():
    plain = fitted(*points_and_targets(SPARSE)).plain
    np.testing.assert_allclose(plain.intervals(), norm.interval(0.95, plain.mean, plain.errors))
    with pytest.raises(InputError, match="level is 95"):
        plain.intervals(95)


def test_the_data_support_the_true_terms_alone():
    posterior = fitted(*points_and_targets(SPARSE, count=2000))
    assert ((posterior.support > 0.95) == (SPARSE != 0)).all()
    assert posterior.remarks == ["adaptive shrinkage acted on 60 of 60 unknowns"]


@pytest.mark.parametrize("noise_var", [None, 0.0])
def test_exact_data_give_the_exact_matrix(noise_var):
    task = dataclasses.replace(TASK, noise_var=noise_var)
    posterior = fitted(*points_and_targets(SPARSE, noise=0.0), task)
    np.testing.assert_allclose([posterior.mean, posterior.sample(rng())], [SPARSE] * 2, atol=1e-11)


def test_what_the_data_leave_open_stays_open():
    points, _ = points_and_targets(SPARSE, count=1000)
    points[:, 6], points[:, 7] = 0.0, points[:, 8]
    features = np.c_[points, np.ones(1000)]
    posterior = fitted(points, features @ SPARSE.T + 0.1**0.5 * rng(1).normal(size=(1000, 6)))
    assert (np.isinf(posterior.errors) == np.isin(np.arange(10), [6, 7, 8])).all()
    assert (posterior.mean[:, 6] == 0).all()
    assert np.isinf(posterior.intervals()[1][:, 6]).all()
    assert np.std(features @ (posterior.mean - SPARSE).T) < 0.02
    assert np.abs([posterior.sample(rng(seed)) for seed in range(20)]).max() < 20
    blocks, uncertainty = np.tile(np.eye(10), (6, 1, 1)), posterior.uncertainty
    assert uncertainty.predicted_excess(blocks, posterior.covariates) == np.inf
    # A forecast learns the input that was never used as least squares would.
    later = uncertainty.errors(posterior.covariates + 40 * np.eye(10))
    assert later[:, 6] == pytest.approx(np.full(6, 0.05), rel=1e-3)


@pytest.mark.parametrize("count", [0, 1, 5])
def test_fewer_transitions_than_features_give_finite_numbers(count):
    prior = prior_posterior(TASK, "adaptive")
    posterior = fitted(*points_and_targets(SPARSE, count=count)) if count else prior
    assert np.isfinite([posterior.mean, posterior.sample(rng()), posterior.support]).all()
    assert np.isinf(posterior.errors).all()


def test_an_offset_beyond_the_samplers_accuracy_is_left_to_least_squares():
    points, _ = points_and_targets(SPARSE)
    points[:, 0] += 1e6
    posterior = fitted(
        points, np.c_[points, np.ones(200)] @ SPARSE.T + rng(1).normal(size=(200, 6))
    )
    np.testing.assert_array_equal(posterior.mean, posterior.plain.mean)
    np.testing.assert_array_equal(posterior.errors, posterior.plain.errors)
    assert "acted on 0 of 60 unknowns. It left 60 as the plain fit" in posterior.remarks[-1]


def test_a_design_values_a_settled_zero_at_little_and_an_effect_in_full():
    posterior = fitted(*points_and_targets(SPARSE, count=2000))
    covariates, blocks = posterior.covariates, np.zeros((6, 10, 10))

    def worth(row, column):
        """Of more data on one entry, against what least squares would give for them."""
        hessian = blocks.copy()
        hessian[row, column, column] = 1
        own, plain = (
            WeightedTrace(hessian, each.uncertainty).gradient(covariates)[column, column]
            for each in (posterior.rough, posterior.plain)
        )
        return own / plain

    assert worth(3, 6) > 0.3
    assert np.median([worth(row, 9) for row in range(5)]) < 0.03
    objective, step = (
        WeightedTrace(np.eye(10), posterior.uncertainty),
        np.cov(rng().normal(size=(10, 30))),
    )
    more = covariates + 500 * step
    slope = objective.value(more + step / 2) - objective.value(more - step / 2)
    assert np.sum(objective.gradient(more) * step) == pytest.approx(slope, rel=1e-5)


def test_predictions_are_those_of_the_shrunk_estimate():
    points, targets = points_and_targets(SPARSE)
    posterior, run = fitted(points, targets), Trajectory(points[:3, :6], points[:2, 6:])
    expected = np.c_[points[:2], np.ones(2)] @ posterior.mean.T
    np.testing.assert_allclose(posterior.predictions([run], True)[0].one_step[1:], expected)
    assert not np.allclose(posterior.plain.mean, posterior.mean)


def test_unknown_estimators_and_too_many_features_are_refused(monkeypatch):
    with pytest.raises(InputError, match="adaptive"):
        prior_posterior(TASK, "adaptiv")
    monkeypatch.setattr("agents.estimation.shrinkage.adaptive.MAX_FEATURES", 9)
    with pytest.raises(InputError, match="10 features: use at most 9"):
        prior_posterior(TASK, "adaptive")


def test_a_design_allows_for_missed_effects_while_the_effects_are_faint():
    def share_feared(gain):
        matrix = np.eye(6, 10) + gain * np.eye(6, 10, 3)
        rough = fitted(*points_and_targets(matrix, count=2000)).rough
        return np.median((rough.errors / rough.plain.errors)[:, 9] ** 2)

    assert share_feared(0.035) > 0.15
    assert 0.01 < share_feared(10.0) < 0.07
