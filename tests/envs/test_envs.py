import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import SYSTEMS, cart_env, explored, make, rng
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from agents import make_agent
from gym_taskexp import InformationReward, InputError

DRONE = "gym_taskexp:TaskExp-Drone-v0"


@pytest.mark.parametrize("name", SYSTEMS)
def test_both_checkers_object_only_to_physical_units(name):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(make(name).unwrapped)
        sb3_check_env(make(name))
    others = [str(w.message) for w in caught if "symmetric and normalized" not in str(w.message)]
    assert not [message for message in others if "pkg_resources" not in message]


@pytest.mark.parametrize(
    ("name", "actions", "state", "reward"),
    [
        ("bump", [[4.05], [1.0]], [0.8 * 4.05 + 1 - 3 * 0.75], -(5.95**2) - 0.01),
        ("drone", [[1, 2, 3], [0, 0, 0]], [0.01, 0.02, -0.068, 0.1, 0.2, -1.66], -0.02 * 0.5124),
        ("car", [[2, 3], [0, 0]], [50 * 2**0.5 + 0.02, 50 * 2**0.5, 0.2, 0, 0.03, 0.3], None),
    ],
)
def test_two_noiseless_steps_by_hand(name, actions, state, reward):
    env = make(name, noise_var=0.0)
    env.reset(seed=0)
    seen, last_reward, *_ = [env.step(np.array(action)) for action in actions][-1]
    np.testing.assert_allclose(seen[:-2], state, atol=1e-12)
    assert reward is None or last_reward == pytest.approx(reward)


def test_noise_var_is_a_variance_for_each_state():
    env = cart_env(noise_var=[0.25, 4.0], horizon=1)
    env.reset(seed=0)
    states = [(env.reset(), env.step([0.0])[0][:2])[1] for _ in range(3000)]
    np.testing.assert_allclose(np.var(states, axis=0), [0.25, 4.0], rtol=0.1)


@given(arrays(float, (5, 3), elements=st.floats(-1e300, 1e300)))
def test_no_actions_overdraw_the_budget(actions):
    env = make("drone", horizon=5)
    env.reset(seed=0)
    steps = [env.step(action) for action in actions]
    spent = sum(step[4]["applied_action"] @ step[4]["applied_action"] for step in steps)
    assert spent <= 50 * (1 + 1e-12)
    np.testing.assert_allclose(steps[-1][0][-2:], [0, 1 - spent / 50], atol=1e-12)
    assert [step[2:4] for step in steps] == [(False, False)] * 4 + [(True, False)]


def test_an_overdraft_keeps_its_direction_and_no_budget_leaves_it_alone():
    for power, expected in ((0.5, [3, 4, 0]), (None, [3e5, 4e5, 0])):
        env = make("drone", power=power)
        env.reset(seed=0)
        info = env.step(np.array([3e5, 4e5, 0], dtype=np.float32))[4]
        np.testing.assert_allclose(info["applied_action"], expected)
        np.testing.assert_allclose(info["features"][6:9], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power": -1}, "power is -1"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"horizon": 10**9}, "from 1 to 100,000"),
        ({"noise_var": np.nan}, "noise_var is nan"),
        ({"true_matrix": np.eye(3)}, r"shape \(3, 3\).*\(6, 10\)"),
        ({"true_matrix": np.full((6, 10), np.nan)}, "holds nan"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make("drone", **options)


def test_bad_steps_are_named_and_lose_nothing():
    env = make("drone", horizon=1).unwrapped
    with pytest.raises(RuntimeError, match="before reset"):
        env.step(np.zeros(3))
    env.reset(seed=0)
    for action, message in (([0, np.nan, 0], r"nan at \[1\]"), ([0], "shape"), ("up", "'up'")):
        with pytest.raises(InputError, match=message):
            env.step(action)
    assert env.step(np.zeros(3))[2]
    with pytest.raises(RuntimeError, match="has ended"):
        env.step(np.zeros(3))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_copy_carries_on_alike(name, clone):
    env = make(name)
    env.reset(seed=1)
    action = 0.1 * env.action_space.sample()
    env.step(action)
    twin = clone(env)
    np.testing.assert_array_equal(env.step(action)[0], twin.step(action)[0])


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("limit", [None, -1, 1, 2, 3, 4])
def test_the_native_vector_env_equals_gymnasiums_across_autoresets(name, limit):
    options = {"noise_var": 0.0, "horizon": 3, "max_episode_steps": limit}
    env_id = make(name).spec.id
    native = gym.make_vec(env_id, 4, vectorization_mode="vector_entry_point", **options)
    sync = gym.make_vec(env_id, 4, vectorization_mode="sync", **options)
    np.testing.assert_array_equal(native.reset(seed=0)[0], sync.reset(seed=0)[0])
    for step, actions in enumerate(rng().normal(0, 4, (9, *native.action_space.shape))):
        if step == 1:
            for envs in (native, sync):
                envs.reset(options={"reset_mask": np.array([True, False, False, False])})
        ours, theirs = native.step(actions), sync.step(actions)
        for own, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(own, other)
        for key, value in theirs[4].items():
            np.testing.assert_allclose(ours[4][key], value)


@pytest.mark.parametrize("limit", [0, -2, 2.5, "3"])
def test_a_bad_step_limit_is_refused(limit):
    with pytest.raises(InputError, match="max_episode_steps"):
        gym.make_vec(DRONE, 2, max_episode_steps=limit)


def test_spawned_workers_match_sync():
    spawned = gym.make_vec(DRONE, 2, "async", vector_kwargs={"context": "spawn"})
    sync = gym.make_vec(DRONE, 2, "sync")
    results = [(envs.reset(seed=3), envs.step(np.ones((2, 3)))[0])[1] for envs in (spawned, sync)]
    spawned.close()
    np.testing.assert_array_equal(*results)


def test_the_vector_env_takes_vector_wrappers_and_renders():
    envs = gym.make_vec(DRONE, 2, "vector_entry_point", horizon=2, render_mode="rgb_array")
    envs = wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    info = [envs.step(np.ones((2, 3))) for _ in range(2)][-1][4]
    assert info["episode"]["l"].tolist() == [2, 2]
    assert [frame.shape for frame in envs.render()] == [(400, 400, 3)] * 2


@pytest.mark.parametrize(
    "wrap", [wrappers.RecordEpisodeStatistics, wrappers.NormalizeObservation, wrappers.ClipAction]
)
def test_an_agent_sees_through_harmless_wrappers(wrap):
    plain, wrapped = (explored("task_driven", e, 3) for e in (make("drone"), wrap(make("drone"))))
    np.testing.assert_array_equal(plain.fit(), wrapped.fit())


def test_rescaled_actions_are_reported_and_the_estimate_stays_right():
    env = wrappers.RescaleAction(make("drone", noise_var=0.0), np.float32(-30), np.float32(30))
    with pytest.warns(UserWarning, match="RescaleAction"):
        agent = explored("gaussian", env, 2)
    np.testing.assert_allclose(agent.fit(), env.unwrapped.scorer.model.matrix, atol=1e-8)


def test_skipped_steps_and_foreign_envs_are_refused():
    agent = make_agent("gaussian", make("drone").unwrapped.task)
    for env, message in (
        (wrappers.MaxAndSkipObservation(make("drone"), 2), "skip steps"),
        (gym.make_vec(DRONE, 2), "vector env"),
        (make("bump"), "shape"),
    ):
        with pytest.raises(InputError, match=message):
            agent.explore(env, 1)
    assert not agent.runs


@pytest.mark.parametrize("name", SYSTEMS)
def test_frames_show_the_energy_running_out(name):
    env = make(name, render_mode="rgb_array")
    env.reset(seed=0)
    full = env.render()
    env.step(env.action_space.high)
    energy = [(frame == (0xE6, 0x9F, 0)).all(axis=2).sum() for frame in (full, env.render())]
    assert full.dtype == np.uint8
    assert energy[0] > 1000 > 20 > energy[1]


def test_human_mode_draws_in_a_window_and_videos_are_recorded(tmp_path):
    import pygame

    env = make("car", render_mode="human")
    env.reset(seed=0)
    assert len(np.unique(pygame.surfarray.array3d(pygame.display.get_surface()))) > 10
    env.close()
    env = wrappers.RecordVideo(make("bump", render_mode="rgb_array"), str(tmp_path / "videos"))
    explored("gaussian", env, 1)
    env.close()
    assert next(tmp_path.rglob("*.mp4")).stat().st_size > 1000


def test_the_information_reward_is_the_quadratic_form():
    env = InformationReward(make("drone"), np.diag(np.arange(10.0)))
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.array([1.0, 2.0, 0.0]))
    assert (reward, info["task_reward"]) == (6 + 7 * 4 + 9, pytest.approx(-4.2))
    with pytest.raises(InputError, match="shape"):
        env.weights = np.eye(3)
