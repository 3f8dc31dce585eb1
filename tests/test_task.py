"""What users may put in a task."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, cart_env, cart_task, explored, rng
from scipy.special import expit

from agents.lookup.references import resolve
from gym_taskexp import GymAdapter, InputError, ParametricLaw, Prior


def shifted(value):
    return value + 0.0


@pytest.mark.parametrize(
    "features",
    [
        lambda x, u: [x[0], x[1], u[0], 1],
        lambda x, u: (x[0], shifted(x[1]), u[0], 1),
        lambda x, u: np.concatenate((x, u, np.ones(1))),
    ],
)
def test_plain_numpy_compiles_without_a_warning(features):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = cart_task(features=features).batch_features(np.array([[2.0], [3.0], [4.0]]))
    assert values.ravel().tolist() == [2, 3, 4, 1]


def test_what_numba_rejects_gives_the_same_result_with_one_warning():
    def features(x, u):
        return x[0], x[1], u[0], 2 * expit(0.0)

    with pytest.warns(RuntimeWarning, match="features runs in Python.*expit") as caught:
        slow = explored("task_driven", cart_env(features=features), 2)
    assert len(caught) == 1
    np.testing.assert_allclose(slow.fit(), explored("task_driven", cart_env(), 2).fit())


@pytest.mark.filterwarnings("ignore:.*runs in Python")
def test_an_exception_in_python_features_reaches_the_caller():
    def features(x, u):
        if expit(x[0]) == 1 and x[1] == 1234:
            raise KeyboardInterrupt
        return x[0], x[1], u[0], 1.0

    agent = explored("uniform", cart_env(features=features), 1)
    with pytest.raises(KeyboardInterrupt):
        agent.ask([50, 1234])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": lambda x, u: np.outer(x, x)}, r"returned shape \(2, 2\)"),
        ({"features": lambda x, u: (x[0], x[5])}, "raised IndexError"),
        ({"features": lambda x, u: (np.log(x[0] - 1), u[0])}, "nan"),
        ({"features": lambda x, u: (np.sin(x[0]), u[0])}, "not affine"),
        ({"cost": lambda x, u: x}, "return one number"),
        ({"cost": lambda x, u: abs(x[0]) + u[0] ** 2}, "not quadratic"),
        ({"cost": lambda x, u: x[0] ** 2}, "leaves an input free"),
        ({"controller": ParametricLaw(lambda x, g: x * g, [0, 0], 1)}, "law returned shape"),
        ({"controller": "lqr"}, "controller is 'lqr'"),
        ({"feature_names": ["a"]}, "give 4"),
        ({"states": ["a", "a"]}, "distinct"),
        ({"start": [0, 0, 0]}, r"start has shape \(3,\)"),
        ({"bounds": (1, -1)}, "low below high"),
        ({"noise_var": [-1, 1]}, "noise_var"),
        ({"prior": Prior(guess=np.eye(2))}, "prior.guess has shape"),
    ],
)
def test_mistakes_are_caught_when_the_task_is_defined(changes, message):
    with pytest.raises(InputError, match=message):
        cart_task(**changes)


@pytest.mark.parametrize("name", ["task_driven", "gaussian", "cost_minimization", "ppo"])
@pytest.mark.parametrize("power", [0.5, None])
def test_a_rig_with_everything_is_learned_within_its_limits(name, power):
    env = cart_env(
        [0.001, 0.01],
        noise_var=None,
        bounds=(0.5, 2.0),
        power=power,
        start=lambda source: source.normal(size=2),
        cost=lambda x, u, h: (x[0] - 0.3 * h) ** 2 + 0.1 * u[0] ** 2,
    )
    agent = explored(name, env, 30)
    inputs = np.array([run.inputs for run in agent.runs])
    assert 0.5 <= inputs.min() <= inputs.max() <= 2.0
    assert np.sum((inputs - 0.5) ** 2, axis=1).max() <= env.task.budget + 1e-9
    np.testing.assert_allclose(agent.fit(), CART_MATRIX, atol=0.1)
    assert 0.5 <= agent.propose()(rng().normal(0, 100, 2), 0)[0] <= 2.0


def test_pendulum_v1s_coefficients_are_recovered_despite_its_speed_limit():
    example = f"{ROOT}/examples/pendulum.py"
    env = resolve(f"{example}:exact")
    agent = explored("uniform", env, 25)
    assert agent.posterior.count < 25 * 40  # some transitions were clipped, and left out
    np.testing.assert_allclose(agent.fit()[1, 2:] / 0.05, [15, 3], rtol=1e-4)
    noisy = explored("task_driven", resolve(f"{example}:noisy"), 20)
    np.testing.assert_allclose(noisy.fit()[1, 2:] / 0.05, [15, 3], rtol=0.01)
    with pytest.raises(InputError, match="no true_matrix"):
        env.excess_cost(agent.propose())


def test_the_adapter_refuses_inputs_that_the_env_would_clip_unseen():
    with pytest.raises(InputError, match=r"bounds=\(\[-2.0\], \[2.0\]\)"):
        GymAdapter(gym.make("Pendulum-v1"), cart_task())
    with pytest.raises(InputError, match="Discrete"):
        GymAdapter(gym.make("CartPole-v1"), cart_task())
