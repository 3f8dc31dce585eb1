"""The tutorial's commands and code, as they are printed, and the example on tclab's board."""

import random
import re
import runpy
import shutil
import sys

import numpy as np
import pytest
from conftest import ROOT

from agents import fit_logs
from agents.lookup.references import load_module

EXAMPLES = ROOT / "examples"
TUTORIAL = (ROOT / "docs/tutorial.md").read_text()
TASK, CONTROLLER, NOTEBOOK = re.findall(r"```python\n(.*?)```", TUTORIAL, re.DOTALL)


def test_the_tutorial_shows_the_task_file_itself():
    assert (EXAMPLES / "bath.py").read_text().endswith(TASK)


def test_the_tutorial_stays_within_its_limits_and_reaches_its_target(
    cli, capsys, monkeypatch, tmp_path
):
    for name in ("bath", "bath_rig"):
        shutil.copy(EXAMPLES / f"{name}.py", tmp_path)
    peaks, designs = [], []
    for line in re.findall(r"^\$ (.*)", TUTORIAL, re.MULTILINE):
        program, *arguments = line.split()
        if program == "python":
            watts = np.loadtxt("next.csv", delimiter=",", skiprows=1)[:, 1]
            assert np.abs(np.diff(watts, prepend=0)).max() <= 200 + 1e-9
            monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(arguments[0], run_name="__main__")
            peaks.append(float(re.search(r"reached ([\d.]+)", capsys.readouterr().out)[1]))
        else:
            status, out, _ = cli(*arguments)
            assert status == 0
            designs += [out] * (arguments[0] == "design")
    assert peaks == sorted(peaks)
    assert 90 < peaks[-1] < 100
    assert ["you can stop" in out for out in designs] == [False, False, False, True]

    monkeypatch.syspath_prepend(tmp_path)
    scope = {}
    exec(CONTROLLER, scope)
    assert scope["bath"].water == pytest.approx(50, abs=1.5)
    exec(NOTEBOOK, scope)
    assert (np.abs(scope["fit"].estimate - [400, 6, 2.5]) < 4 * scope["fit"].errors).all()


def test_one_step_test_on_tclabs_board_gives_a_controller_that_follows_the_ramp():
    board = load_module(str(EXAMPLES / "heater_board.py"))
    random.seed(0)
    log = board.run(lambda y, h: (40 * (h < 75), 60 * (h >= 50)))
    readings = board.run(fit_logs(board.task, log, validate=False).controller).states
    assert readings[125] - readings[0] == pytest.approx([20, 10], abs=1)
