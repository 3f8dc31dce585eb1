"""Which runs are one setup, and which trials are finished."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.util.tensor_util import make_ndarray

from agents.storage.settings import Setup
from agents.sweeps import sweep

TRAIN = ["train", "--episodes", 2, "--env-option", "horizon=8"]
GAUSSIAN = [*TRAIN, "--agent", "gaussian"]
RELEASED = Path(__file__).with_name("released_runs")


def summary():
    with Path("runs/report/summary.csv").open() as file:
        return [(row["agent"], int(row["trials"])) for row in csv.DictReader(file)]


def setup_with(value):
    return Setup("rig", {"k": value}, "gaussian", {"k": value}, "gaussian", 1, [1], {})


def nested(leaves):
    return st.recursive(leaves, lambda s: st.lists(s) | st.dictionaries(st.sampled_from("ab"), s))


def as_floats(value):
    if isinstance(value, dict):
        return {key: as_floats(inner) for key, inner in reversed(value.items())}
    return list(map(as_floats, value)) if isinstance(value, list) else float(value) or -0.0


@given(nested(st.integers(-(2**53), 2**53)))
def test_equal_settings_have_one_folder_at_any_depth(value):
    assert setup_with(value).folder == setup_with(as_floats(value)).folder


def test_unequal_settings_are_other_systems():
    values = 1, True, "1", "True", 1.5, 2**53, 2**53 + 1, [2**53], [2**53 + 1]
    assert len({setup_with(value).system for value in values}) == len(values)


def test_rigs_in_one_sweep_compile_their_own_helpers_and_an_edit_is_not_rescored(cli):
    for name, gain in (("a", 1), ("b", 4)):
        Path(name).mkdir()
        Path(name, "knobs.py").write_text(f"GAIN = {gain}\n")
        Path(name, "rig.py").write_text(
            "import knobs\nfrom gym_taskexp import LQR, Task, TaskEnv\n"
            "task = Task(features=lambda x, u: (x[0], knobs.GAIN * u[0]),\n"
            "    cost=lambda x, u: x[0] ** 2 + u[0] ** 2,\n"
            "    states=1, inputs=1, horizon=8, power=1.0, noise_var=1e-6, controller=LQR())\n"
            "env = TaskEnv(task, [[0.5, 0.5]])\n"
        )
    cli("train", "--env", "a/rig.py:env", "b/rig.py:env", "--agent", "gaussian", "--episodes", 2)
    information = [np.load(file)["covariates"][1, 1] for file in Path().rglob("results.npz")]
    np.testing.assert_allclose(sorted(information), [16, 16 * 4**2])  # gain² times the energy
    Path("b/knobs.py").write_text("GAIN = 5\n")
    assert cli("evaluate")[2].count("has changed since the runs") == 1


def test_each_kind_of_damage_is_named_and_run_again_and_notes_are_kept(cli):
    cli(*GAUSSIAN, "--trials", 7)
    trials = sorted(Path("runs").glob("drone*/*/seed*"))
    right = [(trial / "metrics.csv").read_bytes() for trial in trials]
    for trial, name in zip(
        trials, ("metrics*", "results*", "agent*", "config*", "ev*"), strict=False
    ):
        (file,) = trial.glob(name)
        file.write_bytes(file.read_bytes()[:-30])
    shutil.rmtree(trials[5])
    shutil.copytree(trials[6], trials[5])
    (trials[0] / "notes.txt").write_text("mine")
    for command in (["evaluate", "--recorded"], [*GAUSSIAN, "--trials", 7]):
        _, out, err = cli(*command)
        assert [f"{trial} is damaged" in err for trial in trials] == [True] * 6 + [False]
    assert "6 trials run, 1 already done" in out
    assert [(trial / "metrics.csv").read_bytes() for trial in trials] == right
    assert (trials[0] / "notes.txt").read_text() == "mine"
    assert "7 already done" in cli(*GAUSSIAN, "--trials", 7)[1]


def test_train_keeps_a_newer_trial_and_a_users_hidden_files(cli):
    cli(*GAUSSIAN)
    (config,) = Path("runs").rglob("config.json")
    config.write_text(json.dumps({"format_version": 99}))
    assert "format version 99" in cli(*GAUSSIAN)[2]
    for name in ("one/.partial/thesis.tex", "two/.lock"):
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text("mine")
        assert "is not ours" in cli(*GAUSSIAN, "--out", name[:3])[2]
        assert Path(name).read_text() == "mine"


def test_released_runs_of_one_setting_in_two_spellings_are_pooled_and_resume(cli):
    shutil.copytree(RELEASED / "spellings", "runs")  # trial 0 as 5, and trials 0 and 1 as 5.0
    cli("evaluate", "--recorded")
    assert summary() == [("gaussian", 2)]
    assert (
        "1 trial run, 2 already done" in cli(*GAUSSIAN, "--env-option", "power=5", "--trials", 3)[1]
    )
    cli("evaluate", "--recorded")
    assert summary() == [("gaussian", 3)]


@pytest.mark.parametrize("is_edited", [False, True])
def test_released_runs_with_a_helper_resume_unless_it_is_newer(cli, is_edited):
    shutil.copytree(RELEASED / "helper", "runs")
    Path("mine.py").write_text("from helper import Mine\n")
    Path("helper.py").write_text("from agents import GaussianAgent as Mine\n")
    os.utime("helper.py", (0, 4e9 if is_edited else 0))
    command = *TRAIN, "--agent", "mine.py:Mine", "--trials", 2
    _, out, err = cli(*command)
    assert ("2 trials run" if is_edited else "1 trial run, 1 already done") in out
    assert ("is not carried on" in err) == is_edited
    os.utime("helper.py", (0, 4e9))  # from now on, its content counts
    assert "2 already done" in cli(*command)[1]
    cli("evaluate", "--recorded")
    assert sorted(trials for _, trials in summary()) == ([1, 2] if is_edited else [2])


def test_a_running_viewer_sees_each_refreshed_curve(cli):
    viewer = EventMultiplexer(tensor_size_guidance={"scalars": 1000})
    for counts in ([1], [2, 3]):  # it may miss a refresh
        for count in counts:
            cli(*GAUSSIAN, "--trials", count)
        (run,) = viewer.AddRunsFromDirectory("runs/tensorboard").Reload().Runs()
        tables = [np.genfromtxt(f, delimiter=",", names=True) for f in Path().rglob("metrics.csv")]
        mean = np.mean([table["excess_cost"] for table in tables], axis=0)
        for tag, right in (("excess_cost", mean), ("trials", [count] * 2)):
            seen = [make_ndarray(event.tensor_proto) for event in viewer.Tensors(run, tag)]
            np.testing.assert_allclose(seen, right, rtol=1e-6)


def test_energy_counts_steps_that_are_left_out_of_the_data(cli):
    Path("rig.py").write_text(
        "from conftest import CART_MATRIX, cart_env, cart_task\n"
        "from gym_taskexp import GymAdapter\n"
        "task = cart_task(bounds=([-100], [100]))\n"
        "env = GymAdapter(cart_env(power=None), task, state=lambda seen, _: seen[:2],\n"
        "                 valid=lambda x, u, y: u[0] > 0, true_matrix=CART_MATRIX)\n"
    )
    cli("train", "--env", "rig.py:env", "--agent", "gaussian", "--episodes", 3)
    (file,) = Path("runs").rglob("metrics.csv")
    energy = np.genfromtxt(file, delimiter=",", names=True)["energy_used"]
    np.testing.assert_allclose(energy, [24, 48, 72])


HUNDRED = str(list(range(1, 101))).replace(" ", "")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"--trials 101 --env-option power={HUNDRED} horizon={HUNDRED}", "1,010,000 trials"),
        (f"--trials 101 --agent ppo --agent-option a={HUNDRED} b={HUNDRED}", "1,010,000 trials"),
        (
            "--trials 101 --agent task_driven uniform "
            f"--agent-option warmup={HUNDRED} epoch={HUNDRED}",
            "1,020,100 trials",
        ),
        (f"--env-option power={HUNDRED} horizon={HUNDRED} noise_var=[1,2]", "20,000 settings"),
        (f"--env-option power={HUNDRED} horizon=[5,100001]", "horizon is 100001"),
        ("--env rig.py:env --episodes 5 10000001", "episodes is 10000001"),
        ("--agent-option planner={name='shooting',candidates=[5,100000000000]}", "candidates is"),
        ("--env-option power=" + "[" * 30 + "1" + "]" * 30, "nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_what_is_past_a_limit_is_refused_before_anything_is_built(cli, monkeypatch, flags, message):
    for name in ("make_env", "make_agent", "code_of"):
        monkeypatch.delattr(sweep, name)
    status, _, err = cli("train", *flags.split())
    assert status == 2
    assert message in err
