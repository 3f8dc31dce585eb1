"""Ctrl-C at awkward moments, and the lazy imports that let the command handle it early."""

import os
import signal
import subprocess
import sys

import pytest
from conftest import ROOT

import agents
from agents.cli.interrupts import CtrlC

PRESS_ON_IMPORT = """
import runpy, signal, sys

class PressCtrlC:
    def find_spec(self, name, path, target=None):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as a C extension would") from None

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, PressCtrlC())
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""
SLOW_WORKER_START = """
import os, signal, sys
if "--process-name" in sys.orig_argv:
    os.killpg(0, signal.SIGINT)
else:
    signal.signal(signal.SIGINT, signal.default_int_handler)
"""


def python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **settings)


def assert_ended_quietly(result):
    assert result.returncode == 130, result.stderr
    assert "Traceback" not in result.stdout + result.stderr
    assert result.stderr.endswith("interrupted: the same command carries on from here\n")


@pytest.fixture
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("script", ["train.py", "evaluate.py"])
def test_during_the_first_slow_import(script, tmp_path):
    assert_ended_quietly(python("-c", PRESS_ON_IMPORT, ROOT / script, cwd=tmp_path))


def test_while_a_worker_starts(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SLOW_WORKER_START)
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    flags = "--agent", "gaussian", "--trials", 2, "--jobs", 2
    result = python(ROOT / "train.py", *flags, cwd=tmp_path, env=variables, start_new_session=True)
    assert_ended_quietly(result)


def test_an_interrupt_that_is_swallowed_comes_again_and_spares_the_clean_up(
    default_handler, capsys
):
    cleaned = []

    class Swallows:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def command():
        try:
            Swallows()
            for _ in range(10**9):
                pass
        finally:
            signal.raise_signal(signal.SIGINT)
            cleaned.append(True)

    assert CtrlC(until_exit=False).run(command) == 130
    assert cleaned
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_an_interrupt_that_comes_out_as_another_error_is_no_failed_trial(cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "from agents import GaussianAgent\n"
        "class Own(GaussianAgent):\n"
        "    def policy(self, rng):\n"
        "        try:\n"
        "            raise KeyboardInterrupt\n"
        "        except KeyboardInterrupt as error:\n"
        "            raise SystemError('as from compiled code') from error\n"
    )
    assert cli("train", "--agent", "own.py:Own")[0] == 130
    assert not list(tmp_path.rglob("*.failed.txt"))


def test_importing_agents_loads_nothing_slow_and_still_registers_the_ids():
    program = (
        "import sys, agents\n"
        "assert 'numpy' not in sys.modules\n"
        "import gymnasium\n"
        "assert 'TaskExp-Drone-v0' in gymnasium.registry\n"
        "assert agents.design.LC3\n"
    )
    result = python("-c", program)
    assert result.returncode == 0, result.stderr


def test_the_lazy_names_are_all_there():
    namespace = {}
    exec("from agents import *", namespace)
    assert [namespace[name].__name__ for name in agents.__all__] == agents.__all__
    assert set(agents.__all__) <= set(dir(agents))
    assert not hasattr(agents, "Agnet")
