"""Envs under exogenous signals, against the rigs' equations in NumPy."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import rng
from gymnasium.utils.env_checker import check_env
from windy import HORIZON, MATRIX, OTHER, RIGS, USUAL, reference, regression, true_model

from gym_taskexp import GymAdapter, InformationReward, InputError, TaskEnv, Trajectory
from gym_taskexp.envs.vector import TaskVectorEnv
from gym_taskexp.information import covariates_of

HEAT = rng().uniform(-1, 1, HORIZON)


def quiet_env(rig, is_other=False, **options):
    make_task, truth = RIGS[rig]
    return TaskEnv(make_task(is_other), truth, noise_var=0.0, sensor_var=0.0, **options)


@pytest.mark.parametrize("rig", RIGS)
def test_an_env_steps_observes_and_charges_along_the_usual_course(rig):
    env = quiet_env(rig)
    first, _ = env.reset(seed=0)
    later, rewards, _, _, infos = zip(*(env.step([u]) for u in HEAT), strict=True)
    observations = np.array([first, *later])
    states, readings = reference(env.task, HEAT, USUAL)
    np.testing.assert_allclose(observations[:, 0], readings, atol=2e-3)
    np.testing.assert_array_equal(observations[:, 1:4].T, list(USUAL.values()))
    np.testing.assert_allclose(observations[:, -2], np.linspace(1, 0, HORIZON + 1), atol=1e-12)
    costs = (states - USUAL["target"])[:-1] ** 2 + 0.1 * HEAT**2
    np.testing.assert_allclose(rewards, -costs, atol=1e-2)
    assert infos[2]["exogenous"] == {name: values[3] for name, values in USUAL.items()}
    assert infos[2]["state"].shape == (1,)

    env.reset(seed=0)
    np.testing.assert_array_equal(env.step_many(HEAT[:, None])[0], observations[1:, :1])
    with pytest.warns(UserWarning, match="symmetric and normalized"):
        check_env(env, skip_render_check=True)


@pytest.mark.parametrize("rig", RIGS)
def test_each_copy_of_a_vector_env_follows_the_course_from_its_own_start(rig):
    task = RIGS[rig][0]()
    model = true_model(task)._replace(noise_var=np.zeros(1), sensor_var=np.zeros(1))
    vector = TaskVectorEnv(task, model, 2)
    _, readings = reference(task, np.ones(HORIZON), USUAL)
    vector.reset(seed=0)
    for count in range(2 * HORIZON):
        if count == 5:
            vector.reset(options={"reset_mask": np.array([False, True])})
        observations, _, _, _, info = vector.step(np.ones((2, 1)))
        steps = info["step"]
        np.testing.assert_allclose(observations[:, 0], readings[steps], atol=2e-3)
        np.testing.assert_array_equal(observations[:, 2], USUAL["outside"][steps])
        np.testing.assert_array_equal(info["exogenous"]["wind"], USUAL["wind"][steps])
    assert steps[0] != steps[1]
    as_list = gym.wrappers.vector.DictInfoToList(vector).step(np.ones((2, 1)))[-1]
    assert as_list[1]["exogenous"].keys() == USUAL.keys()


def test_an_adapter_takes_the_signals_that_its_env_reports():
    inner = quiet_env("regression", is_other=True)
    inner.action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    env = GymAdapter(
        inner,
        regression(),
        state=lambda observation, previous: observation[:1],
        exogenous=lambda observation, info: {"wind": observation[1], "outside": observation[2]},
    )
    env.reset(seed=0)
    for step, u in enumerate(HEAT):
        observation, _, _, _, info = env.step([u])
        assert observation[1:4].tolist() == [(USUAL | OTHER)[name][step + 1] for name in USUAL]
        assert MATRIX @ info["features"] == pytest.approx(info["state"])
    with pytest.raises(InputError, match="give a function of the env's observation"):
        GymAdapter(inner, regression(), exogenous=OTHER)


def test_the_information_reward_is_of_the_signals_that_held():
    env = quiet_env("physical")
    model = true_model(env.task)
    env = InformationReward(env, np.eye(3), model)
    env.reset(seed=0)
    total = sum(env.step([u])[1] for u in HEAT)
    task = env.unwrapped.task
    _, readings = reference(task, HEAT, USUAL)
    run = Trajectory(readings[:, None], HEAT[:, None], exogenous=USUAL)
    assert total == pytest.approx(np.trace(covariates_of(task, model, [run])), rel=1e-2)


def test_a_frame_shows_the_signals():
    frames = []
    for is_other in (False, True):
        env = quiet_env("regression", is_other, render_mode="rgb_array")
        env.reset(seed=0)
        frames.append(env.render())
    assert (frames[0] != frames[1]).any()
