"""Envs of models with hidden states, noisy sensors, dead time and angles."""

import copy
import math

import gymnasium as gym
import numpy as np
import pytest
from conftest import CART_MATRIX, cart_task, explored, rng
from scipy.linalg import expm

from agents import make_agent
from agents.running.episode import Episode, readings
from gym_taskexp import (
    GreyBox,
    GymAdapter,
    InformationReward,
    InputError,
    Parameter,
    ParametricLaw,
    Task,
    TaskEnv,
)
from gym_taskexp.envs.vector import TaskVectorEnv

TRUTH = {"gain": 2.0, "lag": 4.0, "late": 2.0}


def rates(x, u, p):
    return p.gain * u[0] - x[0], (x[0] - x[1]) / p.lag


def sensor(x, u, p):
    return (x[1],)


def cost(x, u):
    return x[0] ** 2


def law(y, gains):
    return -gains[0] * y[0]


def lagged(start_std=0.0, **changes):
    parameters = {"gain": Parameter(1, 0, 9), "lag": Parameter(2, 1, 9), "late": Parameter(2, 2, 2)}
    model = GreyBox(
        rates=rates,
        sample_time=0.5,
        parameters=parameters,
        measure=sensor,
        outputs=["seen"],
        sensor_var=1e-4,
        start_std=start_std,
    )
    settings = {"states": ["hidden", "shown"], "inputs": 1, "horizon": 30, "power": 4.0}
    settings |= {"noise_var": 0.0, "delay": "late", "controller": ParametricLaw(law, [0], [1])}
    return Task(model=model, cost=cost, bounds=(-5, 5), **settings | changes)


@pytest.fixture(scope="module")
def task():
    return lagged()


def test_a_delayed_step_response_equals_the_matrix_exponential(task):
    env = TaskEnv(task, TRUTH, sensor_var=0.0)
    env.reset(seed=0)
    drift = np.array([[-1, 0, 2.0], [0.25, -0.25, 0], [0, 0, 0]])
    for step in range(1, 9):
        before = env.true_state
        seen, reward, _, _, info = env.step([1.0])
        exact = expm(drift * 0.5 * max(step - 2, 0))[:2, 2]
        np.testing.assert_allclose(env.true_state, exact, atol=1e-4)
        np.testing.assert_allclose(seen, [exact[1], 1 - step / 30, 1 - step / 120], atol=1e-4)
        assert reward == -(before[0] ** 2)
        assert (set(info), info["state"]) == ({"state", "step", "applied_action"}, seen[:1])
    env.reset()
    assert not np.any([(env.step([0.0]), env.true_state)[1] for _ in range(4)])


def test_sensors_and_starts_have_their_spread_and_the_noise_stays_out_of_the_state():
    task = lagged(start_std=[3.0, 0.0])
    envs = TaskVectorEnv(task, TaskEnv(task, TRUTH, sensor_var=0.25)._model, 4000)
    first = envs.reset(seed=0)[0][:, 0]
    np.testing.assert_allclose(envs.true_states.std(axis=0), [3, 0], rtol=0.05)
    hidden = envs.true_states[:, 0]
    second = envs.step(np.zeros((4000, 1)))[0][:, 0] - envs.true_states[:, 1]
    np.testing.assert_allclose(envs.true_states[:, 0], hidden * math.exp(-0.5), rtol=1e-4)
    np.testing.assert_allclose(np.cov(first, second), np.eye(2) / 4, atol=0.02)


def test_readings_wrap_and_the_state_does_not():
    task = cart_task(angles={"position": 2.0}, start=[4.5, 2.0], noise_var=0.0)
    env = TaskEnv(task, [[1, 1, 0, 0], [0, 0.5, 0, 0]])
    assert env.reset(seed=0)[0][0] == 0.5
    seen = [env.step([0.0])[0][0] for _ in range(2)]
    assert (seen, env.true_state[0]) == ([0.5, -0.5], 7.5)


def test_features_are_reported_only_where_they_give_nothing_away():
    for options, is_reported in (({}, True), ({"sensor_var": 0.1}, False)):
        env = TaskEnv(cart_task(), CART_MATRIX, **options)
        env.reset(seed=0)
        assert ("features" in env.step([1.0])[4]) == is_reported


def test_a_matrix_is_recovered_through_a_dead_time():
    env = TaskEnv(cart_task(delay=2), CART_MATRIX, noise_var=0.0)
    np.testing.assert_allclose(explored("gaussian", env, 2).fit(), CART_MATRIX, atol=1e-8)


def test_an_agent_learns_from_the_outputs_directly_or_through_an_adapter(task):
    env = TaskEnv(task, true_parameters=[2, 4, 2])
    adapted = GymAdapter(copy.deepcopy(env), task, state=lambda seen, _: seen[:1])
    for each in (env, adapted):
        np.testing.assert_allclose(explored("gaussian", each, 2).fit(), [2, 4, 2], rtol=0.05)
    with pytest.raises(InputError, match="skip steps"):
        make_agent("gaussian", task).explore(gym.wrappers.MaxAndSkipObservation(env, 2), 1)


def test_information_rewards_are_squared_sensitivities_at_the_guess(task):
    env = InformationReward(TaskEnv(task, TRUTH), np.diag([1.0, 0, 0]))
    env.reset(seed=0)
    rewards = [env.step([1.0])[1] for _ in range(6)]
    # The output is proportional to the gain, which is guessed to be 1.
    drift = np.array([[-1, 0, 1.0], [0.5, -0.5, 0], [0, 0, 0]])
    slopes = np.array([expm(drift * 0.5 * max(step - 2, 0))[1, 2] for step in range(1, 7)])
    np.testing.assert_allclose(rewards, slopes**2 / 1e-4, rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no true_parameters"),
        ({"true_parameters": {"gain": 1}}, r"leaves out \['lag'\]"),
        ({"true_parameters": TRUTH | {"lagg": 1}}, "did you mean 'lag'"),
        ({"true_parameters": TRUTH | {"lag": "slow"}}, "lag in true_parameters is 'slow'"),
        ({"true_parameters": TRUTH | {"late": 3}}, "true delay late is 3"),
        ({"true_parameters": [1, 2]}, r"true_parameters has shape \(2,\)"),
        ({"true_parameters": TRUTH, "true_matrix": TRUTH}, "give one"),
        ({"true_parameters": TRUTH, "sensor_var": -1}, "sensor_var is -1"),
    ],
)
def test_a_bad_truth_is_named(task, options, message):
    with pytest.raises(InputError, match=message):
        TaskEnv(task, **options)


def test_a_missing_reading_stays_missing_in_the_data_and_is_held_for_a_policy_without_a_filter():
    task, shown = cart_task(start=[5.0, 6.0]), []
    first = readings(task, [1.0, np.nan])
    episode = Episode(task, lambda y, *_: shown.append(y) or rng().random(1), first)
    for told in ([None, 2.0], [np.nan, np.nan], [3.0, 4.0]):
        episode.ask()
        episode.tell(readings(task, told), None, True)
    np.testing.assert_array_equal(shown, [[1, 6], [1, 2], [1, 2]])
    assert np.isnan(episode.runs("")[0].states).sum() == 4
    for bad in ([np.inf, np.nan], [np.nan], None):
        with pytest.raises(InputError, match="state"):
            readings(task, bad)
