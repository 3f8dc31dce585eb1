"""As a controller, a policy that was trained behind wrappers gives the same inputs as there."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from conftest import make
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_taskexp import InputError, SB3Controller

LOW, HIGH = np.float32(-1), np.float32(1)


def heaters():
    return make("heaters", power=None, horizon=6)


def rescaled(env):
    return wrappers.RescaleAction(env, LOW, HIGH)


def normalised(env):
    env = wrappers.NormalizeObservation(env)
    env.reset(seed=1)
    env.step(env.action_space.high)
    env.update_running_mean = False
    return env


def shifted(env):
    return wrappers.TransformObservation(env, lambda y: y - 20, env.observation_space)


def squared(env):
    return wrappers.TransformAction(env, lambda a: 100 * a**2, gym.spaces.Box(-1, 1, (2,)))


def untrained(env, kind=PPO):
    options = {"n_steps": 8, "batch_size": 8} if kind is PPO else {"buffer_size": 8}
    model = kind("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [4]}, **options)
    for weights in model.policy.parameters():  # so that the action depends on the observation
        weights.data.normal_(0, 0.3)
    return model


def assert_repeats(controller, model, env):
    observation, info = env.reset(seed=0)
    for h in range(4):
        wanted = controller(info["state"], h)
        observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
        np.testing.assert_allclose(wanted, info["applied_action"], atol=1e-3)


@pytest.mark.parametrize(
    ("wrap", "kind"),
    [
        (rescaled, PPO),
        (rescaled, SAC),
        (lambda env: wrappers.RescaleAction(env, 2 * LOW, 3 * HIGH), PPO),
        (lambda env: normalised(shifted(squared(env))), PPO),
        (lambda env: shifted(normalised(rescaled(env))), PPO),
    ],
)
def test_the_wrappers_of_the_models_env_are_applied(wrap, kind):
    env = wrap(heaters())
    model = untrained(env, kind)
    controller = SB3Controller(model, env.unwrapped.task)
    assert_repeats(pickle.loads(pickle.dumps(controller)), model, env)


def reloaded(model, folder):
    model.save(folder / "model")
    return PPO.load(folder / "model")


def test_a_loaded_model_is_rescaled_or_needs_its_env(tmp_path):
    env = rescaled(heaters())
    task, model = env.unwrapped.task, reloaded(untrained(env), tmp_path)
    assert_repeats(SB3Controller(model, task), model, env)
    assert_repeats(SB3Controller(model.policy, task), model, env)

    env = normalised(env)
    model = reloaded(untrained(env), tmp_path)
    with pytest.raises(InputError, match=r"other observations.*env="):
        SB3Controller(model, task)
    assert_repeats(SB3Controller(model, task, env=env), model, env)

    model = reloaded(untrained(wrappers.RescaleAction(heaters(), 0 * LOW, HIGH)), tmp_path)
    with pytest.warns(UserWarning, match="if a wrapper rescaled them"):
        SB3Controller(model, task)


def test_a_normalizer_is_found_or_missed(tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: rescaled(heaters())]))
    task, model = heaters().unwrapped.task, untrained(envs).learn(8)
    action = model.predict(envs.normalize_obs(np.array([22.0, 21.0, 1, 1])), deterministic=True)[0]
    for controller in (
        SB3Controller(model, task),
        SB3Controller(reloaded(model, tmp_path), task, envs),
    ):
        np.testing.assert_allclose(controller([22, 21], 0), 50 * (action + 1), atol=1e-4)
    with pytest.raises(InputError, match="normalizer="):
        SB3Controller(reloaded(model, tmp_path), task)


def test_what_cannot_be_repeated_is_refused():
    task = heaters().unwrapped.task
    with pytest.raises(InputError, match="DelayObservation"):
        SB3Controller(untrained(wrappers.DelayObservation(heaters(), 1)), task)
    with pytest.raises(InputError, match="shapes"):
        SB3Controller(untrained(make("drone")), task)
    with pytest.raises(InputError, match=r"shape \(4, 1\)"):
        SB3Controller(untrained(heaters()), task).batch(np.ones((4, 1)), 0)
