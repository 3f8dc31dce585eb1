import codecs
import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, make
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from agents import load_agent
from agents.lookup import references
from agents.storage import store
from agents.sweeps.sweep import Sweep
from agents.sweeps.sweep_file import read_sweep
from agents.sweeps.trial import run_trial

SHORT = ["--episodes", "4", "--checkpoints", "3", "--env-option", "horizon=10"]
PAIR = [*SHORT, "--agent", "task_driven", "gaussian"]
SABOTEURS = f"{ROOT}/tests/saboteurs.py"


def metrics(folder):
    return {p.relative_to(folder): p.read_bytes() for p in Path(folder).rglob("metrics.csv")}


def points(folder):
    """(step, value) of `excess_cost` in each TensorBoard run, without TensorBoard's own purging."""
    runs = {}
    for file in Path(folder).rglob("events.out.tfevents.*"):
        runs.setdefault(file.parent.relative_to(folder), []).extend(
            (event.step, value.simple_value)
            for event in LegacyEventFileLoader(str(file)).Load()
            for value in event.summary.value
            if value.tag == "excess_cost"
        )
    return runs


def start(*arguments, script=(str(ROOT / "train.py"),)):
    command = [sys.executable, *script, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, **pipes, text=True, start_new_session=True)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def group_is_running(group):
    table = subprocess.run(["ps", "-A", "-o", "pgid=,stat="], capture_output=True, text=True).stdout
    return any(int(row.split()[0]) == group and "Z" not in row for row in table.splitlines())


def test_the_main_job_leaves_a_whole_run_whose_excess_cost_falls(cli):
    status, out, _ = cli("train", "--agent", "task_driven")
    (folder,) = Path("runs/drone").glob("*/seed0-trial0000")
    assert status == 0
    assert f"{folder}. To view: tensorboard --logdir runs/tensorboard" in out
    table = np.genfromtxt(folder / "metrics.csv", delimiter=",", names=True)
    assert table["excess_cost"][-1] < 0.1 * table["excess_cost"][0]
    np.testing.assert_allclose(table["energy_used"], 500 * table["episode"])
    for curve in points("runs").values():
        np.testing.assert_allclose(curve, np.c_[table["episode"], table["excess_cost"]], rtol=1e-6)
    assert json.loads((folder / "config.json").read_text())["versions"]["numpy"] == np.__version__
    env = make("drone").unwrapped
    agent = load_agent(folder / "agent.npz", env.task)
    assert env.excess_cost(agent.propose()) == pytest.approx(table["excess_cost"][-1])


def test_a_trials_numbers_depend_on_nothing_else_in_the_sweep(cli):
    cli("train", *PAIR, "--trials", 3, "--out", "serial")
    cli("train", *SHORT, "--agent", "gaussian", "uniform", "--trials", 2, "--out", "mixed")
    cli("train", *PAIR, "--trials", 3, "--jobs", 2, "--out", "mixed")
    assert len(set(metrics("serial").values())) == 6
    assert metrics("serial").items() < metrics("mixed").items()


def test_more_trials_and_other_settings_leave_earlier_runs_untouched(cli):
    def stamps():
        return {p: p.stat().st_mtime_ns for p in Path("runs").glob("*/*/seed*/*")}

    cli("train", *SHORT)
    first = stamps()
    assert "2 trials run, 1 already done" in cli("train", *SHORT, "--trials", 3)[1]
    for change in (["--seed", 1], ["--agent-option", "warmup=2"], ["--episodes", 5]):
        assert "1 trial run" in cli("train", *SHORT, *change)[1]
    assert first.items() < stamps().items()
    assert len(metrics("runs")) == 6


def test_a_sweep_killed_at_many_moments_ends_like_an_unbroken_one(cli):
    def finished():
        return len(list(Path().glob("runs/drone*/*/seed*")))

    arguments = [*PAIR, "--trials", 40]
    cli("train", *arguments, "--out", "unbroken")
    plan = [(signal.SIGKILL, 1)] * 5 + [(signal.SIGINT, 1), (signal.SIGKILL, 2), (signal.SIGINT, 2)]
    for moment, (how, jobs) in enumerate(plan):
        done = finished()
        with start(*arguments, "--jobs", jobs) as process:
            wait_until(lambda done=done: finished() > done + 1)
            if moment % 2:  # in the middle of a write
                wait_until(lambda: Path("runs/.partial").exists() or process.poll() is not None)
            time.sleep(0.003 * (moment // 2))
            (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
            process.wait()
            wait_until(lambda: not group_is_running(process.pid), seconds=30)
            assert how == signal.SIGKILL or "Traceback" not in process.stdout.read()
    assert cli("train", *arguments)[0] == 0
    assert metrics("runs") == metrics("unbroken")
    assert points("runs") == points("unbroken")


def test_a_full_disk_is_one_line_and_the_same_command_carries_on(cli, monkeypatch):
    write, room = store.write_durably, iter(range(9, -99, -1))

    def fill_up(path, content):
        if next(room) <= 0:
            write(path, content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(store, "write_durably", fill_up)
        status, _, err = cli("train", *SHORT, "--trials", 3)
    assert (status, len(metrics("runs"))) == (2, 1)
    assert "No space left" in err.splitlines()[-1]
    for out in ("runs", "unbroken"):
        cli("train", *SHORT, "--trials", 3, "--out", out)
    assert (metrics("runs"), points("runs")) == (metrics("unbroken"), points("unbroken"))


def test_two_commands_share_a_folder(cli):
    processes = [start(*PAIR, "--trials", 12) for _ in range(2)]
    cli("train", *PAIR, "--trials", 12, "--out", "alone")
    assert [(process.communicate(), process.returncode)[1] for process in processes] == [0, 0]
    assert (metrics("runs"), points("runs")) == (metrics("alone"), points("alone"))


def test_a_trial_that_raises_or_kills_its_worker_is_recorded_and_the_rest_finish(cli):
    agents = "gaussian", f"{SABOTEURS}:Raises", f"{SABOTEURS}:Dies"
    status, out, _ = cli("train", *SHORT, "--agent", *agents, "--jobs", 2)
    assert (status, len(metrics("runs"))) == (1, 1)
    assert "1 trial run, 2 failed" in out
    died, raised = (path.read_text() for path in sorted(Path("runs").rglob("*.failed.txt")))
    assert "worker process died" in died
    assert "Traceback" in raised and "on purpose" in raised
    assert "Raises: 1 failed" in cli("evaluate", "--recorded")[1]


@pytest.mark.parametrize("backend", ["joblib", "ray"])
def test_no_more_workers_start_than_there_are_trials_left_or_cores(cli, monkeypatch, backend):
    started = []

    def run_here(trials, codes, workers, address=None):
        started.append(workers)
        return (run_trial(trial, codes) for trial in trials)

    monkeypatch.setattr("agents.sweeps.joblib_backend.run_on_joblib", run_here)
    monkeypatch.setattr("agents.sweeps.runner.run_on_ray", run_here)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    for trials in (4, 6, 6):
        flags = "--agent", "gaussian", "--jobs", 8, "--backend", backend
        assert cli("train", *SHORT, *flags, "--trials", trials)[0] == 0
    assert started == [3, 2]


def test_a_worker_needs_none_of_the_drivers_files(tmp_path, monkeypatch):
    file = tmp_path / "mine.py"
    file.write_text("from helper import Mine\n")
    (tmp_path / "helper.py").write_text("from agents import GaussianAgent as Mine\n")
    sweep = Sweep(agent=f"{file}:Mine", episodes=2)
    (trial,) = sweep.expand()
    shutil.rmtree(tmp_path)
    monkeypatch.setattr(references, "_projects", {})  # as in a new process
    assert run_trial(trial, pickle.loads(pickle.dumps(sweep.codes))).error is None


JOIN_OWN_CLUSTER = """
import subprocess, sys
from agents.sweeps.ray_backend import local_cluster
with local_cluster(2) as ray:
    address = ray.get_runtime_context().gcs_address
    assert address.startswith("127.0.0.1:"), address
    sys.exit(subprocess.call([sys.executable, *sys.argv[1:], "--address", address]))
"""


def test_ray_gives_the_same_numbers_though_a_worker_dies(cli, tmp_path):
    agents = ["--agent", f"{SABOTEURS}:Dies", "--agent-option", f"once={tmp_path}/died"]
    arguments = [*PAIR, *agents, "--trials", 2]
    ray = "--backend", "ray", "--jobs", 2
    for out, script in (("local", ()), ("joined", ("-c", JOIN_OWN_CLUSTER))):
        with start(*arguments, *ray, "--out", out, script=(*script, str(ROOT / "train.py"))) as run:
            assert "6 trials run" in run.communicate(timeout=240)[0]
    assert (tmp_path / "died").exists()
    cli("train", *arguments, "--out", "serial")
    assert metrics("local") == metrics("joined") == metrics("serial")


def test_without_ray_the_error_says_how_to_install_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    status, _, err = cli("train", "--backend", "ray")
    assert status == 2
    assert 'pip install ".[ray]"' in err


def test_a_sweep_file_crosses_its_lists_and_flags_override_it(cli):
    trials = Sweep(**read_sweep(str(ROOT / "examples/sweep.toml"))).expand()
    labels = ["gaussian", "short sight", "task_driven warmup=1", "task_driven warmup=5"]
    assert sorted({trial.setup.label for trial in trials}) == labels
    assert len(trials) == 2 * 4 * 10
    flags = "--trials", 1, "--episodes", 2, "--env-option", "power=3"
    assert (
        "4 trials run, in runs/drone_power=3."
        in cli("train", "--config", ROOT / "examples/sweep.toml", *flags)[1]
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_sweep_files_saved_on_windows_read_the_same(tmp_path, encoding):
    original, copy = ROOT / "examples/sweep.toml", tmp_path / "sweep.toml"
    copy.write_bytes(codecs.encode(original.read_text().replace("\n", "\r\n"), encoding))
    assert read_sweep(str(copy)) == read_sweep(str(original))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("trails = 3", "did you mean 'trials'"),
        ("trials = '3'", "trials is '3'"),
        ("agent = []", "empty list"),
        ("agent = 'uniform'\n[agent_options.unifrom]\nwarmup = 1", "did you mean 'uniform'"),
        ("[agent_options.uniform]\nwarmpu = 1", "did you mean 'warmup'"),
        ("[env_options]\npower = 2026-01-01", "power is datetime"),
        ("env = drone", "line 1"),
    ],
)
def test_mistakes_in_a_sweep_file_are_named(cli, content, message):
    Path("sweep.toml").write_text(content)
    status, _, err = cli("train", "--config", "sweep.toml")
    assert (status, len(err.splitlines())) == (2, 1)
    assert message in err
