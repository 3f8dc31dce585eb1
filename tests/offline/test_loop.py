"""`taskexp fit` and `taskexp design`, on a simulated rig and on measured logs."""

import re

import numpy as np
import pytest
from conftest import ROOT, explored

from agents import make_agent
from agents.lookup.references import load_module
from gym_taskexp import read_logs

OVEN = f"{ROOT}/examples/oven.py"
TASK = f"{OVEN}:task"
RIGS = f"{ROOT}/tests/offline/real_rigs.py"
DATA = ROOT.parent / "shared" / "data"
oven = load_module(OVEN)
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the measured logs are not here")


def designed():
    return np.loadtxt("next.csv", delimiter=",", skiprows=1)[:, 1:]


def test_the_loop_through_files_keeps_its_limits_and_promises_and_beats_noise(cli):
    logs = []
    for run in range(4):
        status, out, _ = cli("design", TASK, *logs, "--target", 0.5)
        assert status == 0
        assert 0 <= designed().min() <= designed().max() <= 100
        assert 0.99 * 12_000 < np.sum(designed() ** 2) <= 12_000
        logs.append(f"run{run}.csv")
        oven.run_rig("next.csv", logs[-1], run)
    now, promised = map(float, re.search(r"([\d.]+) now, ([\d.]+) after", out).groups())
    needed = int(re.search(r"needs about (\d+) more", out)[1])
    quantile = float(re.search(r"quantile: [\d.]+ now, ([\d.]+) after", out)[1])
    assert needed == pytest.approx(4 * quantile / 0.5 - 3, rel=0.3)  # excess falls as 1 / runs
    found = float(re.search(r"Predicted excess cost: ([\d.]+)", cli("fit", TASK, *logs)[1])[1])
    assert promised < now
    assert found == pytest.approx(promised, rel=0.3)
    agent = make_agent("gaussian", oven.task)
    agent.observe(read_logs(logs, oven.task.state_names, oven.task.input_names))
    noise = [explored("gaussian", oven.env, 4, seed) for seed in range(5)]
    ours, *others = (
        oven.env.scorer.predicted_excess(a.posterior.covariates) for a in (agent, *noise)
    )
    assert ours < 0.7 * np.mean(others)


@needs_data
def test_the_heater_boards_idle_heater_is_named_and_then_used(cli):
    _, out, err = cli("fit", f"{RIGS}:heaters", DATA / "tclab")
    assert "3600 transitions in 4 runs" in out
    assert "not excited: Q2" in err
    cli("design", f"{RIGS}:heaters", DATA / "tclab")
    assert 0 <= designed().min() <= designed().max() <= 100
    assert designed()[:, 1].max() > 50
