"""Policies copy exactly at any moment, and refuse arguments that do not fit their task."""

import copy
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
from conftest import CART_MATRIX, ROOT, cart_env, cart_task, explored, rng
from small_rigs import TRUTH, true_model, warmer

from agents import AscentPlanner, ShootingPlanner
from gym_taskexp import InputError, Prior, TaskEnv
from gym_taskexp.task import Model

SHOOTING = {"planner": {"name": "shooting", "candidates": 10}}
AGENTS = {
    "ascent": ("d_optimal", {"warmup": 1}),
    "shooting": ("d_optimal", {"warmup": 1, **SHOOTING}),
    "cost": ("cost_minimization", {"warmup": 1, "planner": "ascent"}),
    "alcoi": ("alcoi", {"total_episodes": 2}),
}
ENVS = {
    "features": lambda: cart_env(horizon=6),
    "limits": lambda: cart_env(
        horizon=6,
        delay=1,
        max_change=0.8,
        state_bounds=(-1, 1),
        prior=Prior(guess=CART_MATRIX, std=0.02),
    ),
    "filter": lambda: cart_env(horizon=6, sensor_var=0.01, delay=1),
}
# Reads agents with their readings, and writes each one's inputs.
RESUME = """
import pickle, sys
sys.path[:0] = sys.argv[1:]
from test_planner_contract import inputs_for
cases = pickle.load(sys.stdin.buffer)
pickle.dump([inputs_for(agent, readings) for agent, readings in cases], sys.stdout.buffer)
"""


def inputs_for(agent, readings):
    inputs = []
    for now, after in itertools.pairwise(readings):
        inputs.append(agent.ask(now))
        agent.tell(after)
    return np.array(inputs)


def prepared(agent_name, env):
    """An agent that is ready for its second episode, and five readings to play it on."""
    name, options = AGENTS[agent_name]
    agent = explored(name, env, 1, **options)
    agent.prepare()
    return agent, agent.runs[0].states[:5] + 0.01


@pytest.mark.parametrize("env_name", ENVS)
@pytest.mark.parametrize("agent_name", AGENTS)
@pytest.mark.filterwarnings("ignore::agents.SafetyWarning")
def test_a_copy_goes_on_exactly_when_prepared_and_in_mid_episode(agent_name, env_name):
    agent, readings = prepared(agent_name, ENVS[env_name]())
    ready = copy.deepcopy(agent)
    opening = inputs_for(agent, readings[:3])
    under_way = pickle.loads(pickle.dumps(agent))
    ending = inputs_for(agent, readings[2:])
    np.testing.assert_array_equal(inputs_for(ready, readings), np.vstack([opening, ending]))
    np.testing.assert_array_equal(inputs_for(under_way, readings[2:]), ending)


def test_a_pickled_agent_goes_on_exactly_in_another_process():
    cases = [prepared("ascent", cart_env()), prepared("shooting", TaskEnv(warmer(), TRUTH))]
    command = [sys.executable, "-c", RESUME, ROOT, ROOT / "tests", ROOT / "tests/planning"]
    done = subprocess.run(command, input=pickle.dumps(cases), capture_output=True, check=True)
    for (agent, readings), theirs in zip(cases, pickle.loads(done.stdout), strict=True):
        np.testing.assert_array_equal(theirs, inputs_for(agent, readings))


@pytest.fixture(params=["features", "filter"])
def arguments(request):
    """A task with two outputs, its model and weights."""
    if request.param == "features":
        return cart_task(), Model(CART_MATRIX, np.full(2, 0.01)), np.eye(4)
    return warmer(), true_model(warmer()), np.eye(5)


@pytest.mark.parametrize("planner", [AscentPlanner(), ShootingPlanner(10)])
def test_wrong_weights_and_models_are_named(planner, arguments):
    task, model, weights = arguments
    for wrong in (np.eye(2), np.eye(9), np.ones(len(weights)), np.nan * weights, "high"):
        with pytest.raises(InputError, match="weights"):
            planner.policy(task, model, wrong, rng())
    for field, wrong in [
        ("parameters", model.parameters[..., :-1]),
        ("parameters", np.nan * model.parameters),
        ("noise_var", np.ones(7)),
        ("noise_var", -np.ones(2)),
        ("sensor_var", np.ones(1)),
    ]:
        with pytest.raises(InputError, match=field):
            planner.policy(task, model._replace(**{field: wrong}), weights, rng())
    with pytest.raises(InputError, match="give a Model"):
        planner.policy(task, model.parameters, weights, rng())


@pytest.mark.parametrize("planner", [AscentPlanner(), ShootingPlanner(10)])
def test_wrong_readings_steps_and_energies_are_named(planner, arguments):
    policy = planner.policy(*arguments, rng())
    for outputs, step, energy, name in [
        (np.ones(1), 0, 1.0, "outputs"),
        (np.ones(50), 0, 1.0, "outputs"),
        (np.ones((2, 1)), 0, 1.0, "outputs"),
        (np.ones(2), -1, 1.0, "step"),
        (np.ones(2), 24, 1.0, "step"),
        (np.ones(2), 0, np.nan, "energy"),
    ]:
        with pytest.raises(InputError, match=name):
            policy(outputs, step, energy)
    expected = planner.policy(*arguments, rng())(np.ones(2), 0, 1.0)
    np.testing.assert_array_equal(policy([1, 1], 0, 1), expected)


def test_a_filter_refuses_to_skip_a_reading():
    policy = ShootingPlanner(10).policy(warmer(), true_model(warmer()), np.eye(5), rng())
    policy(np.ones(2), 0, 1.0)
    with pytest.raises(InputError, match="each step in turn"):
        policy(np.ones(2), 2, 1.0)
