"""Training, reports and saved agents on a model with hidden states."""

import csv
import dataclasses
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from conftest import explored, make

from agents import check_agent, load_agent
from agents.sweeps.options import crossed
from gym_taskexp import InputError

SWEEP = ["train", "--env", "heaters", "--trials", 2, "--episodes", 2, "--env-option", "horizon=30"]


def replayed(env, run):
    env.reset(seed=0)
    return [env.step(action)[0][:-2] for action in run.inputs]


@pytest.fixture(scope="module")
def env():
    return make("heaters", horizon=30)


def test_a_sweep_runs_resumes_and_is_reported(cli):
    sweep = [*SWEEP, "true_parameters={lag=100}", "--agent", "gaussian", "task_driven"]
    assert "4 trials run" in cli(*sweep)[1]
    assert "0 trials run, 4 already done" in cli(*sweep)[1]
    assert cli("evaluate")[0] == 0
    with Path("runs/report/summary.csv").open() as file:
        rows = {row["agent"]: row for row in csv.DictReader(file)}
    for agent, row in rows.items():
        files = Path("runs").glob(f"*/{agent}-*/*/metrics.csv")
        recorded = [np.genfromtxt(f, delimiter=",", names=True)["excess_cost"][-1] for f in files]
        assert float(row["excess_cost"]) == pytest.approx(np.mean(recorded))
    predicted = [float(rows[agent]["predicted_excess"]) for agent in ("task_driven", "gaussian")]
    assert predicted[0] < predicted[1]
    assert len(list(Path("runs/report").glob("heaters*.png"))) == 2


def test_the_recorded_information_is_that_under_the_true_model(cli, env):
    cli(*SWEEP, "--agent", "gaussian")
    folder, system = next(Path("runs").glob("*/*/*trial0000")), env.unwrapped
    agent = load_agent(folder / "agent.npz", system.task)
    # Without process noise, it is the squared sensitivity of the readings over their variance.
    truth, slopes = system.scorer.model.parameters, []
    for shift in np.diag(1e-5 * truth):
        ends = [
            make("heaters", horizon=30, sensor_var=0.0, true_parameters=truth + sign * shift)
            for sign in (1, -1)
        ]
        above, below = (np.array([replayed(end, run) for run in agent.runs]) for end in ends)
        slopes.append((above - below).ravel() / (2 * shift.sum()))
    recorded = np.load(folder / "results.npz")["covariates"]
    np.testing.assert_allclose(recorded, np.inner(slopes, slopes) / 0.01, rtol=1e-3)


def test_the_papers_preset_is_refused(cli):
    status, _, errors = cli(*SWEEP, "--preset", "paper")
    assert status and "no settings for heaters: use its preset with bump, drone, car," in errors


def test_a_flat_list_is_one_truth_and_lists_within_are_crossed():
    for given, count in (([1, 2], 1), ([[1, 2], [3, 4]], 2), ({"lag": [1, 2, 3]}, 3)):
        assert len(crossed({"true_parameters": given})) == count


def test_an_agent_keeps_the_contract(env):
    check_agent("gaussian", env, episodes=2)


def test_a_loaded_agent_goes_on_alike_and_only_with_its_own_model(env, tmp_path):
    agent, task, path = explored("task_driven", env, 2), env.unwrapped.task, tmp_path / "agent.npz"
    agent.save(path)
    twin = load_agent(path, task)
    for each in (agent, twin):
        each.explore(env, 1)
    np.testing.assert_array_equal(agent.runs[-1].inputs, twin.runs[-1].inputs)
    np.testing.assert_array_equal(agent.fit(), twin.fit())
    for change in ({"sample_time": 2.0}, {"measure": lambda x, u, p: (x[0], x[3])}):
        other = dataclasses.replace(task, model=dataclasses.replace(task.model, **change))
        with pytest.raises(InputError, match="other equations"):
            load_agent(path, other)


def test_a_model_free_agent_costs_its_own_estimate_and_never_reads_the_reward(env):
    rewards = []
    blinded = gym.wrappers.TransformReward(env, lambda reward: rewards.append(reward) or np.nan)
    costs = explored("ppo", blinded, 1).memory["steps"][:, -2]
    np.testing.assert_allclose(costs, -np.array(rewards), rtol=0.1, atol=0.2)
    assert not np.allclose(costs, -np.array(rewards), rtol=1e-6)
