"""Slow work is not silent, even when standard error is a file."""

import re
import time

import pytest
from physical import heater_box, heater_run

from agents import fit_logs
from agents.running import progress_display
from agents.running.progress_display import InLog, slow_work
from gym_taskexp import Task


@pytest.fixture(autouse=True)
def _impatient(monkeypatch, _patient):
    monkeypatch.setattr(progress_display, "_LOG_SECONDS", 0.0)
    monkeypatch.setattr(progress_display, "_TICK_SECONDS", 0.001)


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


@pytest.mark.parametrize("progress", [True, False])
def test_a_fit_in_python_says_how_far_it_is_unless_told_not_to(capsys, progress):
    task = Task(model=heater_box(), states=2, inputs=1)
    fit_logs(task, heater_run(0, steps=60), validate=False, progress=progress)
    err = capsys.readouterr().err
    assert re.search(r"\[\d+ s\] fitting: 3/8", err) if progress else not err
