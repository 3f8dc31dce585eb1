"""Every public object pickles and copies exactly, at any moment."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from conftest import CART_MATRIX, cart_env, cart_task, make

from agents import Agent, make_agent
from agents.registry import AGENTS
from gym_taskexp import (
    GreyBox,
    GymAdapter,
    InformationReward,
    ParametricLaw,
    Prior,
    TaskEnv,
    feature_library,
)
from gym_taskexp.systems import ENV_IDS

pytestmark = pytest.mark.filterwarnings("ignore::agents.SafetyWarning")


def copies(value):
    return [pickle.loads(pickle.dumps(value)), copy.deepcopy(value)]


def adapted():
    task = cart_task(bounds=(-1, 1), power=0.5)
    return GymAdapter(gym.make("MountainCarContinuous-v0"), task, state=lambda y, _: 2 * y)


@pytest.mark.parametrize(
    "build",
    [
        *(lambda name=name: make(name) for name in ENV_IDS),
        lambda: InformationReward(make("heaters"), np.eye(5)),
        lambda: gym.make_vec(ENV_IDS["tanks"], 3, vectorization_mode="vector_entry_point"),
        adapted,
    ],
)
def test_an_env_goes_on_alike_in_mid_episode(build):
    env = build()
    action = np.full(env.action_space.shape, 0.5, dtype=np.float32)
    env.reset(seed=0)
    env.step(action)
    results = [[each.step(action)[:2] for _ in range(2)] for each in (*copies(env), env)]
    np.testing.assert_equal(results[0], results[2])
    np.testing.assert_equal(results[1], results[2])


class RandomWalk(Agent):
    def policy(self, rng):
        level = np.zeros(1)

        def act(outputs, step, energy):
            level[:] += 0.1 * rng.standard_normal() + 0.01 * self.episodes
            return level

        return act


def play(agent, env, outputs, steps):
    inputs = []
    for _ in range(steps):
        inputs.append(agent.ask(outputs))
        outputs = env.step(inputs[-1])[4]["state"]
        if agent.tell(outputs):
            outputs = env.reset()[1]["state"]
    return np.array(inputs), outputs


def guarded_cart():
    prior = Prior(guess=CART_MATRIX, std=0.05)
    return TaskEnv(cart_task(state_bounds=(-3, 3), prior=prior), CART_MATRIX)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        *((name, cart_env) for name in (*AGENTS, RandomWalk)),
        *((name, guarded_cart) for name in ("task_driven", RandomWalk)),
    ],
)
@pytest.mark.parametrize("steps_before", [0, 5])
def test_an_agent_goes_on_alike_once_prepared_and_in_mid_episode(name, build, steps_before):
    env = build()
    agent = name(env.task, seed=0) if callable(name) else make_agent(name, env.task, seed=0)
    agent.explore(env, 2)
    agent.prepare()
    _, outputs = play(agent, env, env.reset(seed=1)[1]["state"], steps_before)
    twins = copies((agent, env))
    expected, _ = play(agent, env, outputs, 15)
    for twin, twins_env in twins:
        np.testing.assert_array_equal(play(twin, twins_env, outputs, 15)[0], expected)
        np.testing.assert_array_equal(twin.fit(), agent.fit())


def test_what_holds_a_lambda_keeps_its_values():
    gain = 3.0
    model = GreyBox(step=lambda x, u, p: gain * x, parameters={"a": 1.0})
    law = ParametricLaw(lambda y, k: gain * y, [0], [1])
    library = feature_library(1, 1)
    for twin_model, twin_law, twin_library in copies((model, law, library)):
        assert twin_model.step(2, 0, 0) == twin_law.law(2, 0) == 6
        assert twin_library([2], [3]).tolist() == [1, 2, 3, 4, 6, 9]
        assert twin_library.names == library.names
