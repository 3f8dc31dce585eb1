"""The excess cost's quantile holds, and agents stop by it."""

import dataclasses

import limited_rig
import numpy as np
import pytest
from conftest import explored, rng
from limited_rig import TRUTH
from scipy.stats import chi2

from agents import fit_logs, make_agent
from agents.safety.excess import chi_squared_quantile
from gym_taskexp import ParametricLaw, Prior, TaskEnv


def free_env(**changes):
    return TaskEnv(limited_rig.task(state_bounds=None, prior=Prior(), **changes), TRUTH)


def test_the_weighted_chi_squared_quantile_is_that_of_tables_and_of_samples():
    for count in (1, 2, 50):
        found = chi_squared_quantile(np.full(count, 3.0), 0.95)
        assert found == pytest.approx(3 * chi2.ppf(0.95, count), rel=0.015)
    weights = np.array([5, 1, 0.3, 0.01, 0])
    sampled = np.quantile(rng().chisquare(1, (200_000, 5)) @ weights, 0.95)
    assert chi_squared_quantile(weights, 0.95) == pytest.approx(sampled, rel=0.025)


def test_the_realised_excess_stays_under_the_quantile_as_often_as_it_says():
    env, held = free_env(bounds=None), []
    for seed in range(120):
        quadratic = explored("gaussian", env, 3, seed)._quadratic()
        held.append(env.excess_cost(quadratic.best) <= quadratic.quantile())
    assert 0.9 <= np.mean(held) <= 0.99


def test_an_agent_stops_soon_after_the_quantile_meets_the_target():
    env = free_env(bounds=None)
    first = explored("gaussian", env, 4).assess()
    assert (first.method, first.unstable, first.outside) == ("quadratic", 0, None)
    agent = make_agent("gaussian", env.task, 0)
    found = agent.explore_until(env, first.quantile / 4, 100)
    assert 0.7 * first.quantile / 4 < found.quantile <= first.quantile / 4
    assert found.mean == pytest.approx(agent.predicted_excess())
    played = agent.episodes
    assert agent.explore_until(env, 1e-12, 3).quantile > 1e-12
    assert agent.episodes == played + 3


def inverse_law(y, gains, p):
    return ((1 - p[0] * y[0]) / p[1] + 1e-3 * gains[0],)


def test_draws_stand_in_where_the_error_acts_at_first_order():
    law = ParametricLaw(inverse_law, [-1], [1], uses_model=True)
    env = free_env(bounds=None, controller=law, cost=lambda x, u: (x[0] - 2) ** 2)
    agent = explored("gaussian", env, 10)
    found = agent.assess()
    # The loop settles at y = 1 + δ, which costs about 2 δ less a step. δ is the error at u = 0.2.
    point = np.array([1, 0.2, 0])
    spread = 2 * 19 * np.sqrt(point @ agent.posterior.covariance() @ point)
    assert found.method == "draws"
    assert found.quantile == pytest.approx(1.645 * spread, rel=0.5)


def test_fit_tells_the_chance_that_the_controller_breaks_a_bound():
    runs = explored("gaussian", free_env(), 10).runs
    chances = []
    for high in (0.9, 1.1, 2.0):  # it holds y at 1, with noise of 0.05
        fit = fit_logs(dataclasses.replace(limited_rig.task(), state_bounds=(-2, high)), runs)
        chances.append(fit.assessment.outside)
    assert chances == [1, pytest.approx(1 - 0.977**19, abs=0.15), 0]
    assert "With a chance of 95%, it is under" in fit.summary()
