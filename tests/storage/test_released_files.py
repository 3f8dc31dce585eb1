"""What a release saved for a physical model opens whole, and means what it meant."""

import csv
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import ROOT, make

from agents import load_agent
from agents.lookup.references import resolve
from gym_taskexp.control.export import controller_content

PHYSICAL = ROOT / "tests/storage/released_runs/physical"
CONTROLLERS = ROOT / "tests/fixtures/controllers"
RECORDED = json.loads((CONTROLLERS / "recorded.json").read_text())
SWEEP = [
    "train",
    "--env",
    "heaters",
    "--episodes",
    2,
    "--checkpoints",
    2,
    "--env-option",
    "horizon=30",
]


@pytest.fixture(scope="module")
def env():
    return make("heaters", horizon=30)


@pytest.fixture
def agent(env):
    (path,) = PHYSICAL.glob("*/task_driven-*/*/agent.npz")
    return load_agent(path, env.unwrapped.task)


def test_a_physical_agent_gives_its_estimate_and_goes_on_exploring(agent, env):
    recorded = json.loads((PHYSICAL / "task_driven.json").read_text())
    # The file holds the runs, and they are fitted again: equal to the optimiser's tolerance.
    distance = np.abs(agent.fit() - recorded["estimate"])
    assert (distance <= 0.01 * agent.posterior.errors).all()
    assert agent.predicted_excess() == pytest.approx(recorded["predicted_excess"], rel=0.01)
    agent.explore(env, 1)
    assert (agent.episodes, agent.posterior.count) == (3, 90)
    assert agent.predicted_excess() < recorded["predicted_excess"]


def test_the_names_that_the_docs_give_are_there(agent, env):
    system = env.unwrapped
    controller = agent.propose()
    documented = [
        (agent, "episodes memory posterior runs safety seed task"),
        (agent.posterior, "covariance covariates errors intervals mean model noise_var per_run"),
        (agent.posterior, "remarks sample support"),
        (agent.posterior.model, "matrix noise_var parameters sensor_var"),
        (controller, "batch describe failure is_open_loop parameters"),
        (system, "excess_cost is_outside score scorer step_many task true_state"),
        (system.scorer, "hessian model predicted_excess score"),
        (system.score(controller), "cost excess standard_error"),
    ]
    for owner, names in documented:
        assert set(names.split()) <= set(dir(owner)), type(owner)


def test_physical_runs_are_rescored_alike_and_their_sweep_resumes(cli):
    shutil.copytree(PHYSICAL, "runs")
    status, _, errors = cli("evaluate")
    assert status == 0
    assert "damaged" not in errors
    assert "keeps its recorded scores" not in errors
    with Path("runs/report/summary.csv").open() as file:
        reported = {row["agent"]: float(row["excess_cost"]) for row in csv.DictReader(file)}
    for name in ("gaussian", "task_driven"):
        (metrics,) = PHYSICAL.glob(f"*/{name}-*/*/metrics.csv")
        recorded = np.genfromtxt(metrics, delimiter=",", names=True)["excess_cost"][-1]
        assert reported[name] == pytest.approx(recorded, rel=1e-3)
    assert "0 trials run, 2 already done" in cli(*SWEEP, "--agent", "gaussian", "task_driven")[1]
    assert "1 trial run, 1 already done" in cli(*SWEEP, "--agent", "gaussian", "--trials", 2)[1]


def rebuilt(name):
    task = resolve(f"{CONTROLLERS}/exported_rig.py:task_for")(name)
    return task.controller.build(task, np.array(RECORDED[name]["parameters"]))


@pytest.mark.parametrize("name", RECORDED)
def test_a_controller_acts_and_describes_itself_as_it_did(name):
    controller = rebuilt(name)
    inputs = [controller([y], h)[0] for h, y in enumerate(RECORDED[name]["readings"])]
    np.testing.assert_allclose(inputs, RECORDED[name]["inputs"], rtol=1e-12)
    released = json.loads((CONTROLLERS / f"{name}.json").read_text())
    content = json.loads(json.dumps(controller_content(controller)))
    assert content.keys() == released.keys()
    for key in released.keys() - {"program"}:
        assert content[key] == released[key], key


def test_an_exported_program_gives_the_inputs_that_it_gave():
    content = controller_content(rebuilt("law-with-memory"))
    program = {}
    exec(content["program"], program)
    estimate = SimpleNamespace(**content["model"])
    memory = content["memory"]
    recorded = RECORDED["law-with-memory"]
    for reading, expected in zip(recorded["readings"], recorded["inputs"], strict=True):
        wanted, integral = program["law"]([reading], content["parameters"], memory, estimate)
        memory = [integral]
        assert np.clip(wanted, 0, 100) == pytest.approx(expected, rel=1e-12)
