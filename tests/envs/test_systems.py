"""The systems that are physical models, against their equations written out a second time."""

import copy
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import make, rng
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

from gym_taskexp import InputError, systems
from gym_taskexp.systems import tanks

PHYSICAL = [name for name in systems.ENV_IDS if name not in systems.IN_PAPER]
QUIET = {"noise_var": 0.0, "sensor_var": 0.0, "power": None}


def heaters_rates(_, x, u):
    heaters, gains = x[:2], np.array([200, 100]) / 5720
    warming = gains * u - (heaters - 21) / 20 - (heaters - heaters[::-1]) / 100
    return [*warming, *(heaters - x[2:]) / 140]


def tanks_rates(_, x, u):
    return [0.2 * u[0] - 0.45 * x[0] ** 0.5, 0.45 * x[0] ** 0.5 - 0.55 * x[1] ** 0.5]


def cartpole_rates(_, x, u):
    sin, cos = math.sin(x[2]), math.cos(x[2])
    forces = [u[0] - x[1] + 0.1 * x[3] ** 2 * sin, 9.81 * sin - x[3]]
    cart, pole = np.linalg.solve([[1.1, 0.1 * cos], [cos, 1.0]], forces)
    return [x[1], cart, x[3], pole]


def closed_loop(name, effort=1.0):
    """The true states under the true system's own controller."""
    env = make(name, power=None).unwrapped
    controller = env.task.controller.optimise(env.task, env.scorer.model, rng(), effort)
    seen, states = env.reset(seed=0)[0], []
    for step in range(env.task.horizon):
        seen = env.step(controller(seen[:-2], step))[0]
        states.append(env.true_state)
    return np.array(states)


@pytest.mark.parametrize("name", PHYSICAL)
def test_both_checkers_object_only_to_physical_units(name):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(make(name).unwrapped, skip_render_check=name != "tanks")
        sb3_check_env(make(name))
    allowed = ("symmetric and normalized", "pkg_resources")
    assert not [w.message for w in caught if not any(a in str(w.message) for a in allowed)]


@pytest.mark.parametrize(
    ("name", "rates", "period", "tolerance"),
    [
        ("heaters", heaters_rates, 4, 1e-4),
        ("tanks", tanks_rates, 2, 1e-4),
        ("cartpole", cartpole_rates, 0.05, 0.03),
    ],
)
def test_steps_follow_the_equations(name, rates, period, tolerance):
    env = make(name, **QUIET).unwrapped
    env.reset(seed=0)
    low, high, _ = env.task.limits
    for action in rng().uniform(low, high, (12, len(low))):
        before = env.true_state
        env.step(action)
        move = solve_ivp(rates, (0, period), before, args=(action,), rtol=1e-9).y[:, -1] - before
        assert np.abs(env.true_state - before - move).max() < tolerance * np.abs(move).max()


def test_a_hill_pushes_away_from_its_centre_and_nowhere_on_it():
    env = make("hills", **QUIET)
    for offset, expected in (((0, 0), (-5, 0)), ((0, 1), (-5, 1 + 5 / math.e))):
        env.reset(seed=0)
        env.step(np.add((-5.0, 0.0), offset))
        np.testing.assert_allclose(env.step(np.zeros(2))[0][:2], expected, atol=1e-8)


@pytest.mark.parametrize("name", PHYSICAL)
def test_guesses_are_far_off_within_their_prior_and_ignore_the_truth(name):
    system = systems.load(name)
    truth, (guess, precision, _) = system.true_parameters, system.task.belief
    assert (np.abs(guess - truth) >= 0.3 * np.abs(truth)).all()
    assert (np.abs(guess - truth) * np.sqrt(precision) < 2).all()
    first = system.task.dynamics.parameter_names[0]
    other = make(name, true_parameters={first: 1.1 * truth[0]}).unwrapped
    assert other.task is make(name).unwrapped.task
    np.testing.assert_array_equal(other.scorer.model.parameters, [1.1 * truth[0], *truth[1:]])


@pytest.mark.parametrize("name", PHYSICAL)
def test_the_native_vector_env_equals_gymnasiums_and_copies_carry_on(name):
    options, env_id = QUIET | {"horizon": 3}, systems.ENV_IDS[name]
    native, sync = (gym.make_vec(env_id, 3, m, **options) for m in ("vector_entry_point", "sync"))
    np.testing.assert_array_equal(native.reset(seed=0)[0], sync.reset(seed=0)[0])
    for actions in rng().normal(5, 3, (6, *native.action_space.shape)):
        native = copy.deepcopy(native)
        ours, theirs = native.step(actions), sync.step(actions)
        assert ours[4].keys() >= theirs[4].keys()
        for own, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-4, atol=1e-6)


def test_the_pole_is_swung_up_and_balanced():
    last = closed_loop("cartpole")[-20:]
    assert np.cos(last[:, 2]).min() > 0.95
    assert np.abs(last[:, 0]).max() < 1


def test_the_pi_law_tracks_without_overflow_though_the_budget_allows_one():
    states = closed_loop("tanks", 0.1)
    assert states.max() < tanks.OVERFLOW
    np.testing.assert_allclose(states[[28, 59], 1], tanks.LEVELS, atol=0.7)
    env = make("tanks").unwrapped
    env.reset(seed=0)
    assert max((env.step([tanks.FULL]), env.true_state[0])[1] for _ in range(12)) > tanks.OVERFLOW


def test_frames_show_hidden_states():
    """Behind sensors this slow, the gain shows in no reading."""
    frames = []
    for gain in (0.02, 0.03):
        truth = {"gain1": gain, "lag": 1e12}
        env = make("heaters", true_parameters=truth, sensor_var=0.0, render_mode="rgb_array")
        env.reset(seed=0)
        np.testing.assert_allclose([env.step([50, 0])[0][:2] for _ in range(9)], 21)
        frames.append(env.render())
    assert (frames[0] != frames[1]).any(axis=2).sum() > 50


def test_bad_options_are_named():
    with pytest.raises(InputError, match="did you mean 'lag'"):
        make("heaters", true_parameters={"lags": 3})
    with pytest.raises(InputError, match=r"sensor_var has shape \(4,\)"):
        make("heaters", sensor_var=[1, 1, 1, 1])
