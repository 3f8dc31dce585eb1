"""Slow work is not silent, even when standard error is a file."""

import re
import time

import pytest

from agents.cli import progress
from agents.cli.progress import InLog, slow_work


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.001)


def test_the_limit_says_how_far_it_is(cli):
    status, _, err = cli("limit", "--env-option", "horizon=5")
    assert status == 0
    assert re.search(r"\[\d+ s\] steps of the semidefinite program: 3/5", err)


def test_so_does_a_sweep_before_its_first_episode(cli):
    err = cli("train", "--agent", "gaussian", "--episodes", 1, "--trials", 3)[2]
    assert "looking for finished trials: 2/3" in err


def test_a_single_long_step_has_a_heartbeat(capsys):
    with slow_work(InLog.HEARTBEAT):
        lines = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert any("preparing" in line for line in lines)
