import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, rng

from agents import run_benchmark
from agents.reports import scoreboard
from agents.reports.statistics import mean_interval
from agents.reports.tables import markdown
from agents.storage.groups import Group
from agents.storage.plans import Plan
from agents.storage.records import TrialRecord
from agents.storage.settings import Setup
from agents.sweeps.benchmark import ENTRANTS, Benchmark
from gym_taskexp.systems import ENV_IDS

DRONE = ["benchmark", "--env", "drone", "--only", "gaussian"]
OWN = """
from agents import GaussianAgent

class Picky(GaussianAgent):
    def __init__(self, task, **options):
        if task.input_dim > 1:
            raise ValueError("one input | no more")
        super().__init__(task, **options)
"""


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(scoreboard, "to_bytes", lambda *_: b"figure")


def table():
    with Path("benchmark/table.csv").open() as file:
        return {(row["system"], row["agent"]): row for row in csv.DictReader(file)}


def group(agent, curves, system="drone", code=None, **metrics):
    """Trials with these excess costs, realised and predicted, after 1, 10 and 100 episodes."""
    setup = Setup(system, {}, agent, {}, agent, 100, [1, 10, 100], code or {})
    records = [
        TrialRecord(0, n, 9.0, {"excess_cost": c, "predicted_excess": c} | metrics, None, None, 2.0)
        for n, c in enumerate(np.array(curves, float))
    ]
    return Group(setup, agent, records, plans=[Plan(Path("nowhere"), setup, {})])


def shown(*groups):
    rows = scoreboard._rows(list(groups), "gaussian")
    return {(row["system"], row["agent"]): scoreboard._cells(row) for row in rows}


def test_by_default_it_is_every_agent_on_every_system_a_round_at_a_time():
    whole = Benchmark.of()
    assert (whole.env, set(whole.agent)) == (list(ENV_IDS), set(ENTRANTS))
    trials = Benchmark.of(only=["alcoi", "task_driven_adaptive"], envs="drone", trials=2).expand()
    assert [trial.number for trial in trials] == [0, 0, 0, 1, 1, 1]
    assert [trial.setup.agent_options for trial in trials[:3]] == [
        {},
        {"total_episodes": 50},
        {"estimator": "adaptive", "synthesis": "averaged"},
    ]


def test_it_carries_on_after_ctrl_c_and_its_table_agrees_with_the_trials_files(cli):
    def interrupt(done, total, note):
        if note == "trial 2/4":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_benchmark(only=[], envs="drone", trials=4, progress=interrupt)
    status, out, _ = cli("benchmark", "--report")
    assert status == 0 and "2 unfinished" in out and table()["drone", "gaussian"]["trials"] == "2"
    first = {path: path.read_bytes() for path in Path().glob("benchmark/*/*/*/config.json")}
    status, out, _ = cli(*DRONE, "--trials", 5)
    assert status == 0 and Path("benchmark/table.md").read_text() in out
    assert all(path.read_bytes() == content for path, content in first.items())
    folders, row = list(Path().glob("benchmark/drone/*/seed*")), table()["drone", "gaussian"]
    last = [np.genfromtxt(f / "metrics.csv", delimiter=",", names=True)[-1] for f in folders]
    for name in ("excess_cost", "predicted_excess"):
        assert float(row[name]) == pytest.approx(np.mean([one[name] for one in last]))
    seconds = [json.loads((f / "config.json").read_text())["agent_seconds"] for f in folders]
    assert (row["trials"], float(row["seconds"])) == ("5", np.median(seconds))
    assert (
        float(row["excess_cost_low"]) < float(row["excess_cost"]) < float(row["excess_cost_high"])
    )
    assert Path("benchmark/figure.png").read_bytes().startswith(b"\x89PNG")


def test_own_agents_join_and_what_failed_or_cannot_run_is_shown(cli, undrawn):
    Path("own.py").write_text(OWN)
    own = "own.py:Picky", f"{ROOT}/tests/saboteurs.py:Raises"
    status, _, err = cli(*DRONE, "--env", "bump", "--trials", 1, "--agent", *own)
    assert status == 1 and "failed: ZeroDivisionError: on purpose" in err
    rows = table()
    assert rows["bump", "Picky"]["excess_cost"] == rows["bump", "gaussian"]["excess_cost"]
    assert (rows["drone", "Raises"]["failed"], rows["drone", "Picky"]["unfinished"]) == ("1", "0")
    assert "runs on none of drone" in cli(*DRONE, "--agent", own[0])[2]
    Path("own.py").unlink()
    board = run_benchmark(run=False)
    assert "cannot run: " in str(board) and r"one input \| no more" in str(board)
    notes = {text.get_text() for axes in board.figure().axes for text in axes.texts}
    assert {"cannot run", "1 failed"} <= notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--only task_drivn", "did you mean 'task_driven'"),
        ("--agent sac", "use --only sac"),
        ("--agent missing.py:Agent", "no file missing.py"),
        ("--only gaussian --env dron", "did you mean 'drone'"),
        ("--trials 0", "trials is 0"),
        ("--address localhost:1", "--backend ray"),
        ("--report", "holds no benchmark"),
        ("--out .", "table.md exists"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing_behind(cli, arguments, message):
    Path("table.md").write_text("mine")
    status, _, err = cli("benchmark", *arguments.split())
    assert (status, len(err.splitlines())) == (2, 1) and message in err
    assert [path.name for path in Path().iterdir()] == ["table.md"]


def test_episodes_needed_follow_a_power_law_and_are_bounds_outside_the_checkpoints():
    law = 100 / np.array([[1, 10, 100]])
    scales = {"gaussian": 1, "uniform": 0.25, "a_optimal": 0.001, "d_optimal": 2}
    cells = shown(*(group(agent, scale * law) for agent, scale in scales.items()))
    for column in ("episodes needed [95%]", "by prediction"):
        assert [cells["drone", a][column] for a in scales] == ["-", "0.25", "<=0.01", ">1"]


def test_no_cell_and_no_casualty_goes_missing():
    cells = shown(
        group("gaussian", [[3, 2, 1], [3, 2, 2], [3, 2, math.inf]]),
        group("uniform", [[3, 2, 1]] * 2, "tanks", violations=np.array([0, 1, 3])),
    )
    diverged, bounded = cells["drone", "gaussian"], cells["tanks", "uniform"]
    assert [diverged[c] for c in ("excess cost [95%]", "median", "violations", "notes")] == [
        *("inf", "2", "-", "1 diverged")
    ]
    assert (bounded["violations"], bounded["seconds"]) == ("6 (3.0%)", "2")
    assert cells["drone", "uniform"]["notes"] == cells["tanks", "gaussian"]["notes"] == "no trials"


def test_two_versions_of_an_agent_never_share_a_row():
    versions = (("drone", "aaaa00"), ("bump", "bbbb00"))
    cells = shown(*(group("Own", [[3, 2, 1]], env, {"agent": code}) for env, code in versions))
    assert [cells["drone", f"Own #{code}"]["trials"] for code in ("aaaa", "bbbb")] == ["1", "0"]


def test_the_interval_covers_the_mean_of_few_skewed_trials():
    samples = rng().chisquare(1, size=(40, 6))
    assert np.mean([low < 1 < high for low, high in map(mean_interval, samples)]) >= 0.85
    assert np.isnan(mean_interval(np.array([1, 2, math.inf]))).all()


def test_markdown_lines_up():
    text = markdown([{"agent": "a|b", "cost": "1"}], left=["agent"])
    assert text.splitlines() == ["| agent | cost |", "| ----- | ---: |", r"| a\|b  |    1 |"]
