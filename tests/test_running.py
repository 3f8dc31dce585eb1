import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import ROOT, cart_env, explored, make
from slow_work import CASES

from agents import make_agent
from agents.planning.objectives.features import FeatureObjective
from agents.running.playing import play
from agents.sweeps.meter import Meter
from gym_taskexp import InputError, TaskEnv
from gym_taskexp.envs.env import has_step_many


class Counting(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


def data(agent):
    return [(run.states.tolist(), run.inputs.tolist()) for run in agent.runs]


def by_asking(env, name, episodes, prepare):
    agent = make_agent(name, env.unwrapped.task, 0)
    for episode in range(episodes):
        state, is_over = env.reset(seed=episode)[1]["state"], False
        prepare(agent, state)
        while not is_over:
            state = env.step(agent.ask(state))[4]["state"]
            is_over = agent.tell(state)
    return agent


@pytest.mark.parametrize(
    ("system", "name", "options"),
    [
        ("drone", "task_driven", {}),
        ("drone", "task_driven", {"horizon": 7, "power": 0.3}),
        ("car", "d_optimal", {"horizon": 9}),
        ("heaters", "gaussian", {"horizon": 40, "state_bounds": None}),
        ("cartpole", "gaussian", {"horizon": 40, "state_bounds": None}),
    ],
)
def test_stretches_give_the_very_data_that_single_steps_do(system, name, options):
    ours, theirs = Meter(make(system, **options)), Meter(Counting(make(system, **options)))
    assert has_step_many(ours)
    assert data(explored(name, ours, 12)) == data(explored(name, theirs, 12))
    assert theirs.env.steps == 12 * theirs.unwrapped.task.horizon
    assert ours.energy() == theirs.energy()


def test_an_env_that_adds_to_its_steps_is_stepped_one_by_one():
    class Own(TaskEnv):
        def step(self, action):
            return super().step(2 * action)

    env, patched = cart_env(), cart_env()
    patched.step = env.step
    assert has_step_many(env)
    assert not has_step_many(patched)
    assert not has_step_many(Own(env.task, env.scorer.model.matrix))
    assert not has_step_many(gym.wrappers.TimeLimit(env, 3))
    assert not has_step_many(make("drone", render_mode="rgb_array"))
    env.reset(seed=0)
    with pytest.raises(InputError, match="steps left"):
        env.step_many(np.zeros((env.task.horizon + 1, 1)))


@pytest.mark.parametrize(
    ("system", "horizon", "replans"), [("drone", 20, 5), ("drone", 200, 5), ("car", 20, 20)]
)
def test_only_affine_features_are_replanned_a_bounded_number_of_times(
    system, horizon, replans, monkeypatch
):
    steps, see = [], FeatureObjective.see
    monkeypatch.setattr(FeatureObjective, "see", lambda *a: steps.append(len(a[2])) or see(*a))
    explored("d_optimal", make(system, horizon=horizon), 2, warmup=1)
    assert steps == list(range(0, horizon, horizon // replans))


@pytest.mark.parametrize("case", ["features", "shooting", "limits"])
def test_preparing_at_the_first_reading_changes_no_input(case):
    system, options, name = CASES[case]
    ways = lambda *_: None, lambda agent, _: agent.prepare(), lambda agent, y: agent.prepare(y)
    with warnings.catch_warnings(action="ignore"):
        plain, *prepared = (data(by_asking(make(system, **options), name, 3, w)) for w in ways)
    assert prepared == [plain, plain]


def test_a_plan_prepared_for_another_start_is_mended_and_new_data_discard_it():
    env = make("drone", horizon=20)
    inputs = {}
    for label in ("plain", "elsewhere", "stale", "informed"):
        agent, news = explored("task_driven", env, 2), explored("gaussian", env, 1, seed=1).runs
        agent.weights()
        if label in ("elsewhere", "stale"):
            agent.prepare()
        if label in ("stale", "informed"):
            agent.observe(news)
        inputs[label] = agent.ask(np.full(6, 9.0 * (label == "elsewhere"))).tolist()
    assert inputs["elsewhere"] != inputs["plain"] != inputs["stale"] == inputs["informed"]
    with pytest.raises(RuntimeError, match="cannot prepare in mid-episode"):
        agent.prepare()


def test_after_preparing_no_step_compiles_fits_or_takes_a_hessian():
    command = [sys.executable, str(ROOT / "tests" / "slow_work.py")]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    found = {case: rest for case, *rest in (line.split(": ", 2) for line in lines)}
    assert list(found) == list(CASES)
    assert all(int(prepared) and stepped == "[]" for prepared, stepped in found.values()), found


@pytest.mark.filterwarnings("error")
def test_spending_the_budget_early_is_not_taken_for_an_env_that_alters_inputs():
    env = make("heaters")
    for seed in range(60):
        plan = np.random.default_rng(seed).uniform(0, 100, (150, 2))
        episode = play(env, env.unwrapped.task, lambda y, h, energy, plan=plan: plan[h], seed)
        assert episode.energy < 1e-6
