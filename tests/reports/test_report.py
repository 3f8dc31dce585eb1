import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, rng
from scipy import stats

from agents.reports.information_figure import task_directions
from agents.reports.statistics import bootstrap, episodes_to_reach, interquartile_mean

SWEEP = ["train", "--episodes", 12, "--checkpoints", 3, "--env-option", "horizon=8"]


def summary(folder="runs/report"):
    with Path(folder, "summary.csv").open() as file:
        return {row["agent"]: row for row in csv.DictReader(file)}


def finals(agent):
    files = sorted(Path("runs").glob(f"*/{agent}-*/*/metrics.csv"))
    return np.array([np.genfromtxt(file, delimiter=",", names=True)[-1] for file in files])


def test_statistics_match_scipy_and_survive_inf():
    values = rng().exponential(size=200)
    centre, low, high = bootstrap(interquartile_mean, values)
    reference = stats.bootstrap(
        (values,),
        lambda v: stats.trim_mean(v, 0.25),
        method="percentile",
        n_resamples=999,
        rng=rng(),
    )
    assert centre == pytest.approx(stats.trim_mean(values, 0.25))
    assert (low, high) == pytest.approx(tuple(reference.confidence_interval), rel=0.05)
    assert np.isfinite(bootstrap(interquartile_mean, np.append(values, [np.inf] * 5))).all()


def test_episodes_to_reach_interpolates_a_power_law_and_wants_it_to_last():
    assert episodes_to_reach([1, 10, 100], np.array([100, 10, 1.0]), 4) == pytest.approx(25)
    assert episodes_to_reach([1, 2, 3], np.array([1, np.inf, 1]), 4) == 3
    assert episodes_to_reach([1, 2], np.array([1, 5.0]), 4) == math.inf


def test_the_tasks_directions_split_any_designs_predicted_excess():
    hessian, best, other = (root @ root.T + np.eye(3) for root in rng().normal(size=(3, 3, 3)))
    weights, need, _ = task_directions(hessian, best, "abc")
    ratio = np.trace(hessian @ other) / np.trace(hessian @ best)
    assert need @ np.diag(weights @ other @ weights.T) == pytest.approx(ratio)


def test_the_report_agrees_with_the_trials_files(cli):
    cli(*SWEEP, "--agent", "task_driven", "gaussian", "--trials", 6)
    status, out, _ = cli("evaluate", "runs", "--format", "pdf")
    ours, theirs, row = finals("task_driven"), finals("gaussian"), summary()["task_driven"]
    expected = {
        "excess_cost": ours["excess_cost"].mean(),
        "excess_cost_se": stats.sem(ours["excess_cost"]),
        "cost_ratio": ours["excess_cost"].mean() / theirs["excess_cost"].mean(),
        "predicted_over_limit": ours["predicted_excess"].mean() / float(row["limit"]),
    }
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    assert status == 0
    assert "certified at least" in out
    assert [p.read_bytes()[:4] for p in Path("runs/report").glob("*.pdf")] == [b"%PDF"] * 2


def test_diverged_damaged_newer_and_unfinished_trials_are_counted_in_the_open(cli):
    cli(*SWEEP, "--agent", "gaussian", "--trials", 7)
    diverged, cut, newer, unzipped, unfinished, *_ = sorted(Path("runs").glob("*/*/seed*"))
    arrays = dict(np.load(diverged / "results.npz"))
    np.savez(diverged / "results.npz", **arrays | {"controllers": 1e9 * arrays["controllers"]})
    (cut / "metrics.csv").write_bytes((cut / "metrics.csv").read_bytes()[:-3])
    config = json.loads((newer / "config.json").read_text())
    (newer / "config.json").write_text(json.dumps(config | {"format_version": 2}))
    (unzipped / "results.npz").write_bytes(b"PK")
    shutil.rmtree(unfinished)
    status, out, err = cli("evaluate")
    assert status == 0
    assert "gaussian: 1 diverged, 1 unfinished, 3 damaged" in out
    assert all(str(folder) in err for folder in (cut, newer, unzipped))
    assert "format version 2" in err
    assert (summary()["gaussian"]["trials"], summary()["gaussian"]["excess_cost"]) == ("3", "inf")


def test_a_report_with_no_point_to_draw_still_comes_out(cli):
    cli(*SWEEP, "--env-option", "noise_var=0")
    for flags in ([], ["--recorded"]):
        assert cli("evaluate", *flags)[0] == 0
    assert float(summary()["task_driven"]["excess_cost"]) == pytest.approx(0, abs=1e-9)


def test_users_names_stay_text(cli):
    names = ["=1+1", "../../out", "_$\\frac$", "007"]
    tables = "".join(f"[agent_options.'{name}']\nagent = 'gaussian'\n" for name in names)
    Path("sweep.toml").write_text(tables)
    assert cli(*SWEEP, "--config", "sweep.toml")[0] == cli("evaluate", "--recorded")[0] == 0
    assert set(summary()) == {"'=1+1", "../../out", "_$\\frac$", "'007"}
    assert len(list(Path("runs").glob("*/*/seed*"))) == 4
    assert sorted(path.name for path in Path().iterdir()) == ["runs", "sweep.toml"]


@pytest.mark.parametrize(
    "fixture", sorted(ROOT.glob("tests/fixtures/format-*")), ids=lambda p: p.name
)
def test_released_runs_still_open_and_resume(cli, fixture):
    assert cli("evaluate", fixture, "--out", "rescored")[::2] == (0, "")
    cli("evaluate", fixture, "--out", "recorded", "--recorded")
    for name in ("task_driven", "ppo update_every=2"):
        costs = [float(summary(folder)[name]["excess_cost"]) for folder in ("rescored", "recorded")]
        assert costs[0] == pytest.approx(costs[1])
    shutil.copytree(fixture / "drone", "runs/drone_horizon=8")
    assert "1 already done" in cli(*SWEEP, "--episodes", 5, "--checkpoints", 2)[1]


def test_the_limit_is_not_held_against_the_adaptive_estimator(cli):
    options = ["--agent-option", 'estimator=["least_squares","adaptive"]']
    cli(*SWEEP, "--agent", "gaussian", *options)
    out, rows = cli("evaluate")[1], summary()
    assert "may pass it" in out
    assert float(rows["gaussian estimator=least_squares"]["predicted_over_limit"]) > 1
    assert rows["gaussian estimator=adaptive"]["predicted_over_limit"] == ""


def test_a_real_warm_up_is_recorded_and_a_target_met_in_it_is_flagged(cli):
    cli(*SWEEP)
    # Two transitions for each of the drone's ten features take three episodes of eight steps.
    assert finals("task_driven")["warmup_episodes"] == [3]
    target = 1e9 + finals("task_driven")["excess_cost"][0]
    assert "during warm-up" in cli("evaluate", "--recorded", "--target", target)[1]


def test_a_system_too_long_for_a_limit_is_still_rescored(cli, monkeypatch):
    cli(*SWEEP, "--agent", "gaussian")
    monkeypatch.setattr("agents.design.limit.MAX_LIMIT_HORIZON", 7)
    status, _, err = cli("evaluate")
    assert status == 0
    assert "shown without its limit: horizon is 8" in err
    assert "keeps its recorded scores" not in err
