"""`taskexp fit` and `fit_logs`, on a simulated rig and on measured logs."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, rng

from agents import make_agent
from agents.lookup.references import load_module
from gym_taskexp import read_logs

OVEN = f"{ROOT}/examples/oven.py"
TASK = f"{OVEN}:task"
RIGS = f"{ROOT}/tests/rig/real_rigs.py"
DATA = ROOT.parent / "shared" / "data"
oven = load_module(OVEN)
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured logs are not here")


def log(name, inputs, seed=0):
    np.savetxt("inputs.csv", np.c_[range(len(inputs)), inputs], delimiter=",", header="step")
    oven.run_rig("inputs.csv", name, seed)
    return name


def estimates(folder="fit"):
    with Path(folder, "estimate.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {(r["state"], r["feature"]): (float(r["estimate"]), float(r["error"])) for r in rows}


def test_fit_gives_textbook_errors_and_a_controller_that_needs_no_library(cli):
    logs = [log(f"run{i}.csv", rng(i).uniform(0, 19, (40, 2)), i) for i in range(5)]
    status, out, err = cli("fit", TASK, *logs)
    assert (status, err) == (0, "")
    assert "40 held-out transitions" in out
    tables = [np.loadtxt(name, delimiter=",", skiprows=1) for name in logs]
    features = np.vstack([np.c_[table[:-1, 1:], np.ones(40)] for table in tables])
    solution, residual, *_ = np.linalg.lstsq(features, np.hstack([t[1:, 1] for t in tables]))
    error = np.sqrt(residual[0] / 195 * np.linalg.inv(features.T @ features)[2, 2])
    assert estimates()["front", "heater1"] == pytest.approx((solution[2], error))
    saved = json.loads(Path("fit/controller.json").read_text())

    def controller(x, h):
        return np.clip(
            saved["gain"][h] @ x + saved["offset"][h], saved["clip_low"], saved["clip_high"]
        )

    agent = make_agent("gaussian", oven.task)
    agent.observe(read_logs(logs, oven.task.state_names, oven.task.input_names))
    expected = oven.env.score(agent.propose(), 64).excess
    assert oven.env.score(controller, 64).excess == pytest.approx(expected)
    assert Path("fit/validation.png").read_bytes()[1:4] == b"PNG"


def test_fit_names_what_was_not_excited(cli):
    heat = rng().uniform(0, 15, (40, 1))
    assert "not excited: heater2 (" in cli("fit", TASK, log("one.csv", heat * [1, 0]))[2]
    _, out, err = cli("fit", TASK, log("both.csv", heat * [1, 1]))
    assert "heater1, heater2 only ever moved together" in err
    assert "Predicted excess cost: unbounded" in out


def test_fit_warns_of_sensor_noise(cli):
    for i in range(5):
        table = np.loadtxt(
            log(f"run{i}.csv", rng(i).uniform(0, 19, (40, 2)), i), delimiter=",", skiprows=1
        )
        table[:, 1:3] += rng(i).normal(0, 1, (41, 2))
        np.save(f"run{i}.npy", table)
    err = cli("fit", TASK, *Path().glob("*.npy"), "--states", 1, 2, "--inputs", 3, 4)[2]
    assert "correlated in time" in err
    assert "do not trust" in err


def test_a_time_column_is_used_unasked_and_no_run_is_held_out_twice(cli):
    log("fast.csv", rng().uniform(0, 19, (40, 2)))
    table = np.loadtxt("fast.csv", delimiter=",", skiprows=1) * [2, 1, 1, 1, 1]
    np.savetxt("slow.csv", table, delimiter=",", header="time,front,back,heater1,heater2")
    for arguments, message in (
        (["slow.csv"], "different sample times"),
        (["--validate", "slow.csv"], "another sample time"),
        (["--validate", "fast.csv"], "both fitted and held out"),
    ):
        assert message in cli("fit", TASK, "fast.csv", *arguments)[2]


@needs_data
def test_the_race_car_matches_the_reference(cli):
    runs = [DATA / "f1tenth" / f"measurement_{number}" for number in range(1, 42)]
    states = [f"trajectory.csv:{column}" for column in range(4)]
    columns = "--states", *states, "--inputs", "input.csv:0", "input.csv:1"
    out = cli("fit", f"{RIGS}:race_car", *runs[:30], "--validate", *runs[30:], *columns)[1]
    assert re.search(r"free run +0.0213 +0.0144 +0.0217 +0.0178", out)
    found = [estimates()["speed", name][0] for name in ("speed", "desired")]
    assert found == pytest.approx([0.9247, 0.0779], abs=5e-5)


@needs_data
def test_the_pendulum_gets_a_warning_or_the_right_sign_of_gravity(cli):
    task, folder = f"{RIGS}:pendulum", DATA / "pendulum"
    assert "different sample times" in cli("fit", task, folder)[2]
    assert re.search(
        r"sin in velocity'[^;]*sign flips", cli("fit", task, folder / "pd_sysid.csv")[2]
    )
    cli("fit", task, folder, "--sample-time", 0.04)
    gravity, error = estimates()["velocity", "sin"]
    assert gravity < -5 * error
