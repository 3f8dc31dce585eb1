"""A sweep of a task with `MPC`, and how often its controller breaks a limit."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from windy import HORIZON, MATRIX, regression

from agents import design_experiment, load_agent
from gym_taskexp import MPC, TaskEnv

CEILING = 1.0


def capped_env(power=2.0):
    """The target lies above the ceiling, and the risk is so large that it is often broken."""
    limits = {"state_bounds": (None, CEILING), "risk": 0.4, "power": power}
    return TaskEnv(dataclasses.replace(regression(), controller=MPC(), **limits), MATRIX)


def breaks_ceiling(env, controller, seed):
    states = [env.reset(seed=seed)[1]["state"]]
    for step in range(HORIZON):
        states.append(env.step(controller(states[-1], step))[-1]["state"])
    return np.max(states) > CEILING


def test_a_sweep_resumes_and_reports_how_often_the_controller_breaks_a_limit(cli, monkeypatch):
    monkeypatch.setattr("agents.design.limit._SEARCH_EPISODES", 10)
    sweep = "train", "--env", f"{__name__}:capped_env", "--episodes", 3, "--checkpoints", 2
    assert "1 trial run" in cli(*sweep)[1]
    assert "1 already done" in cli(*sweep)[1]
    table = cli("evaluate")[1]
    assert "breaks a limit" in table
    assert "leave out what the controller's margins cost" in table

    (folder,) = Path("runs").glob("*/*/*trial0000")
    agent = load_agent(folder / "agent.npz", capped_env().task)
    assert "leaves out what the controller's" in str(design_experiment(agent.task, agent.runs))
    controller = agent.propose()
    saved = np.load(folder / "results.npz")["controllers"][-1]
    np.testing.assert_array_equal(controller.parameters, saved)
    env = capped_env(power=None)
    share = np.mean([breaks_ceiling(env, controller, seed) for seed in range(100)])
    assert 0.1 < share < 0.9
    with Path("runs/report/summary.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert float(row["controller_broken_share"]) == pytest.approx(share, abs=0.12)
