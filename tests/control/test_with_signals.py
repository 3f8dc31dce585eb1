"""Laws, modules and plain callables get the signals, and are scored along their course."""

import copy
import dataclasses
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import rng
from room import (
    HORIZON,
    NOISE_VAR,
    OUTSIDE,
    TARGET,
    TRUTH,
    plain_episodes,
    plain_law,
    room_task,
    tracking_law,
)
from scipy.optimize import minimize

from gym_taskexp import InputError, ParametricLaw, SB3Controller, TaskEnv, TorchModule
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs, rollout_outcomes
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.export import controller_content
from gym_taskexp.control.neural.autograd import ModuleCost
from gym_taskexp.task import Model

THETA = np.array(list(TRUTH.values()))
MODEL = Model(THETA, np.array([NOISE_VAR]), np.zeros(1))
GAINS = [0.7, 0.3]
NO_NOISE = np.zeros((HORIZON, 1))


@pytest.fixture(scope="module")
def task():
    return room_task(ParametricLaw(tracking_law, [0, 0], [5, 1], memory=1))


class Named(torch.nn.Linear):
    def forward(self, y, h, d):
        return super().forward(torch.cat([y, d.outside, d.target], dim=1))


def test_every_kind_of_controller_costs_what_plain_numpy_says(task):
    law = task.controller.build(task, GAINS)
    plain = plain_law(GAINS)

    def by_values(y, h, d):
        assert (d.outside, d.target) == (OUTSIDE[h], TARGET[h])
        return plain(y, h)

    def by_forecast(y, h, exogenous):
        np.testing.assert_array_equal(exogenous["target"], TARGET[h:])
        return law(y, h, exogenous)

    scenarios = draw_scenarios(task, MODEL, rng(), 70)
    expected, _ = plain_episodes(plain, scenarios.noise[:, 0])
    for controller in (law, by_values, by_forecast, SimpleNamespace(batch=by_values)):
        np.testing.assert_allclose(rollout_costs(task, THETA, controller, scenarios), expected)


def test_a_law_in_service_takes_news_and_keeps_its_last_step(task):
    law = task.controller.build(task, GAINS)
    law([20.0], 0, exogenous={"target": [21.0, 25.0], "outside": -4.0})
    expected = 0.7 * (25 - 20) + 0.3 * (21 + 4) + 0.01 * (HORIZON - 1)
    assert law([20.0], 500) == pytest.approx(expected)
    program = {}
    exec(controller_content(law)["program"], program)
    d = SimpleNamespace(target=25.0, outside=-4.0)
    assert program["law"]([20.0], GAINS, [21.0], HORIZON - 1, d)[0] == pytest.approx(expected)


def test_a_misspelt_signal_is_named():
    with pytest.raises(InputError, match="did you mean 'target'"):
        room_task(ParametricLaw(lambda y, k, d: k[0] * d.traget, 0, 1))


def test_the_search_finds_scipys_gains_and_the_hessian_predicts_the_excess(task):
    def plain_cost(gains):  # the noise adds a little that hardly depends on them
        return plain_episodes(plain_law(gains), NO_NOISE)[0][0]

    best = task.synthesise(TRUTH, noise_var=1e-8)
    np.testing.assert_allclose(best.gains, minimize(plain_cost, GAINS).x, rtol=1e-3)
    shift = np.array([0.01, -0.004])
    wrong = [task.synthesise(THETA + sign * shift, noise_var=1e-8).gains for sign in (1, -1)]
    second_difference = sum(map(plain_cost, wrong)) - 2 * plain_cost(best.gains)
    hessian = task.controller.hessian(best, MODEL._replace(noise_var=1e-8), rng())
    assert shift @ hessian @ shift == pytest.approx(second_difference, rel=0.05)


@pytest.mark.parametrize("kind", [Named, torch.nn.Linear])
def test_a_module_gets_the_signals_and_its_gradient_follows_them(kind):
    task = room_task(TorchModule(kind(3, 1)))
    weights = np.array([-0.8, -0.3, 1.1, 0.5])

    def plain_cost(w):
        return plain_episodes(lambda y, h: w[0] * y + w[1:] @ [OUTSIDE[h], TARGET[h], 1], NO_NOISE)[
            0
        ][0]

    controller = task.controller.build(task, weights)
    assert controller([2.0], 40, {"outside": 3, "target": 4}) == pytest.approx(
        weights @ [2, 3, 4, 1]
    )
    cost = ModuleCost(controller, [MODEL._replace(noise_var=np.zeros(1))], 2)
    value, gradient = cost.value_and_gradient(weights)
    differences = [plain_cost(weights + e) - plain_cost(weights - e) for e in 1e-6 * np.eye(4)]
    assert value == pytest.approx(plain_cost(weights))
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-6, rtol=1e-5)


def test_a_policy_is_shown_what_its_env_shows(task):
    shown = []

    def predict(observations, deterministic):
        shown.append(observations[0])
        return np.ones((1, 1)), None

    controller = SB3Controller(SimpleNamespace(predict=predict), task)
    env = TaskEnv(task, TRUTH)
    observation, info = env.reset(seed=0)
    for h in range(HORIZON):
        action = controller(info["state"], h)
        np.testing.assert_allclose(shown[-1], observation)
        observation, *_, info = env.step(action)
    controller([np.nan], 99, exogenous={"target": 30.0})
    np.testing.assert_allclose(shown[-1], [shown[-2][0], OUTSIDE[-1], 30.0, 0.0, 1.0])


def test_a_score_counts_the_episodes_that_break_each_limit(task):
    plain = plain_law(GAINS)
    _, states = plain_episodes(plain, rng(1).normal(0, NOISE_VAR**0.5, (HORIZON, 100_000)))
    ceiling = np.median(states[-1])  # the final state is the highest, and counts
    assert np.median(states[:-1].max(axis=0)) < ceiling
    limited = dataclasses.replace(task, state_bounds=(0, ceiling))
    law = limited.controller.build(limited, GAINS)

    scenarios = draw_scenarios(limited, MODEL, rng(), 50)
    costs, path = plain_episodes(plain, scenarios.noise[:, 0])
    outcomes = rollout_outcomes(limited, THETA, law, scenarios)
    np.testing.assert_allclose(outcomes.costs, costs)
    np.testing.assert_array_equal(outcomes.is_broken, [np.zeros(50), (path > ceiling).any(axis=0)])

    law.affordable_rollouts = 1500
    score = TaskEnv(limited, TRUTH).score(law)
    assert score.episodes == 1500
    assert score.broken_share == pytest.approx((states > ceiling).any(axis=0).mean(), abs=0.04)
    assert list(score.broken_by_limit.values()) == [0.0, score.broken_share]
    assert score.cost_error == pytest.approx(costs.std() / 1500**0.5, rel=0.3)
    excess, error, cost = score
    assert (excess, error, cost) == (score.excess, score.standard_error, score.cost)
    for twin in (copy.deepcopy(score), pickle.loads(pickle.dumps(score)), score._replace()):
        assert repr(twin) == repr(score)
