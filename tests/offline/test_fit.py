"""`taskexp fit` and `fit_logs`, on a simulated rig and on measured logs."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from conftest import ROOT, rng
from small_rig import logged, simulate, task, written

from agents import design_experiment, fit_logs, make_agent
from agents.lookup.references import load_module
from gym_taskexp import InputError, Trajectory, read_logs

OVEN = f"{ROOT}/examples/oven.py"
TASK = f"{OVEN}:task"
RIGS = f"{ROOT}/tests/offline/real_rigs.py"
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
    rig, folder = f"{RIGS}:pendulum", DATA / "pendulum"
    assert "different sample times" in cli("fit", rig, folder)[2]
    assert re.search(
        r"sin in velocity'[^;]*sign flips", cli("fit", rig, folder / "pd_sysid.csv")[2]
    )
    cli("fit", rig, folder, "--sample-time", 0.04)
    gravity, error = estimates()["velocity", "sin"]
    assert gravity < -5 * error


def test_a_physical_model_through_the_command_and_in_python(cli):
    Path("rig.py").write_text("from small_rig import task\nrig = task('model', True)")
    logs = [written(f"run{i}.csv", *simulate(i, rows=150, offset=0.2 * i)) for i in range(2)]
    status, out, _ = cli("fit", "rig.py:rig", *logs, "--outputs", "y")
    fit = fit_logs(task("model", True), logs)
    assert (status, out) == (0, f"{fit}\nSaved in fit\n")
    assert re.search(r"\d of 8 starts", out)
    with Path("fit/estimate.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["parameter", "estimate", "error"]
    saved = {name: float(value) for name, value, _ in rows}
    truth = {"a": 0.9, "b": 0.5, "c": 0.1, "c[run0.csv]": 0.0, "c[run1.csv]": 0.2}
    assert saved == pytest.approx(truth, abs=0.02)
    assert fit.per_run["c"]["run1.csv"][0] == saved["c[run1.csv]"]
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(fit.errors)
    assert fit.validation.one_step == pytest.approx([0.05], rel=0.2)


def test_validation_sees_only_the_opening_of_a_held_out_run():
    y, u = simulate(1, offset=0.3)
    paths = []
    for later in (0.0, 0.4):
        other = logged(y + later * np.linspace(-1, 5, 301).clip(0), u, "other.csv")
        fit = fit_logs(task("model", True), logged(*simulate()), validate=other)
        paths.append(fit.validation.predictions[0].free_run)
    assert np.array_equal(*paths)
    assert np.abs(paths[0][:, 0] - y).max() < 0.6


def test_frames_and_trajectories_fit_as_files_do_and_a_filter_bridges_gaps(tmp_path):
    y, u = simulate()
    frame = pl.read_csv(path := written(tmp_path / "log.csv", y, u))
    fits = [fit_logs(task(), logs) for logs in (path, frame, [logged(y, u)])]
    assert all(fit.estimate == pytest.approx(fits[0].estimate) for fit in fits)
    y[::7] = np.nan
    frame = pl.DataFrame({"y": y, "u": np.append(u, 0)})
    bridged, split = (fit_logs(task(kind), frame) for kind in ("model", "features"))
    assert [(len(run), run.sample_time) for run in bridged.runs] == [(300, 1.0)]
    assert bridged.warnings == []
    assert len(split.warnings) == 1
    assert all(run.first_step for run in split.runs[1:])


def test_warnings_reach_stderr_and_robust_silences_them(cli):
    Path("rig.py").write_text("from small_rig import task\nrig = task()")
    y, u = simulate()
    y[123] = -999
    logs = written("spike.csv", y, u), "--validate", written("other.csv", y[100:], u[100:])
    lines = fit_logs(task(), logs[0], validate=logs[2]).warnings
    assert cli("fit", "rig.py:rig", *logs)[2] == "".join(f"warning: {line}\n" for line in lines)
    assert "spike.csv, line 125:" in lines[0]
    _, out, err = cli("fit", "rig.py:rig", *logs, "--robust")
    assert err == ""
    assert "left out 1 outlier in y (-999) at other.csv, line 25" in out
    assert float(re.search(r"one step +(\S+)", out)[1]) == pytest.approx(0.05, rel=0.2)


def test_pure_feedback_promises_nothing_and_the_next_design_mends_it():
    run = logged(*simulate(law=lambda y, _: -0.8 * y))
    assert fit_logs(task(), run).predicted_excess == np.inf
    experiment = design_experiment(task(), run)
    assert "unbounded" in str(experiment)
    inputs = iter(experiment.inputs[:, 0])
    second = logged(*simulate(1, rows=40, law=lambda *_: next(inputs)), "second.csv")
    fit = fit_logs(task(), [run, second])
    assert fit.warnings == []
    assert fit.predicted_excess < 0.1


def test_a_fit_stands_without_a_controller(tmp_path, monkeypatch):
    def refuse(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(type(task().controller), "synthesise", refuse)
    fit = fit_logs(task(), logged(*simulate()), validate=False)
    assert (fit.controller, fit.predicted_excess) == (None, np.inf)
    assert fit.warnings == ["the estimate has no working controller, so none was saved (singular)"]
    fit.save(tmp_path)
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["estimate.csv"]


def test_the_adaptive_estimator_lists_the_supported_terms(tmp_path):
    fit = fit_logs(task(), logged(*simulate()), estimator="adaptive", synthesis="averaged")
    assert re.search(r"\ny' = 0\.[89]\d* phi0 \+ 0\.[45]\d* phi1\n", str(fit))
    fit.save(tmp_path)
    assert (
        (tmp_path / "estimate.csv").read_text().startswith("state,feature,estimate,error,support")
    )


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        ([], {}, "at least one run"),
        (Trajectory(np.full((9, 1), np.nan), np.ones((8, 1))), {}, "no two complete readings"),
        (np.ones((9, 2)), {}, "files, folders or data frames"),
        ("a.csv", {"ouputs": "y"}, "ouputs"),
        ("a.csv", {"robust": "no"}, "True or False"),
        ("a.csv", {"validate": "./a.csv"}, "both fitted and held out"),
    ],
)
def test_bad_arguments_are_named(logs, options, message):
    with pytest.raises(InputError, match=message):
        fit_logs(task(), logs, **options)
