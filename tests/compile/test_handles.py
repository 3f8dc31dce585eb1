"""No array that does not fit reaches a function, and no address leaves the process."""

import os
import pickle
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from conftest import cart_task, make

from gym_taskexp import InputError
from gym_taskexp.compile.libraries import is_library_module
from gym_taskexp.models.rollout import replay


def test_a_handle_refuses_to_be_pickled_and_its_owner_does_not():
    task = cart_task()
    for owner in (task.batch_cost, task.dynamics.compiled):
        with pytest.raises(TypeError, match="keep its owner"):
            pickle.dumps(owner.handle)
        assert pickle.loads(pickle.dumps(owner)).handle.dtype == owner.handle.dtype


def test_arrays_that_do_not_fit_are_refused():
    task = make("heaters").unwrapped.task
    dynamics, theta = task.dynamics, task.belief.mean
    points, starts, inputs = np.ones((6, 3)), np.ones((4, 3)), np.ones((5, 2, 1))
    for misuse in (
        lambda: task.batch_cost(points[:5]),
        lambda: task.batch_cost(np.ones(6)),
        lambda: dynamics.compiled.function(points, 0, theta[:4]),
        lambda: dynamics.compiled.function(points, 0, np.ones((5, 2))),
        lambda: dynamics.compiled.advance(points[:5], theta),
        lambda: dynamics.step(starts[:3], inputs[0], theta),
        lambda: dynamics.measure(starts, np.ones((5, 2))),
        lambda: replay(dynamics, np.ones((5, 2)), starts, inputs),
        lambda: replay(dynamics, theta, starts, inputs[:, :1]),
        lambda: replay(dynamics, theta, starts, inputs, np.ones((4, 4, 3))),
    ):
        with pytest.raises(ValueError, match=r"fit|shape|rows"):
            misuse()
    assert np.isfinite(replay(dynamics, theta, starts, inputs).states).all()


def test_without_numbas_compiler_a_task_says_so(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT is set"):
        cart_task()


def test_the_command_line_says_so_in_one_line(tmp_path):
    command = [sys.executable, "-c", "from agents.cli.main import main; exit(main(['limit']))"]
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode and "NUMBA_DISABLE_JIT" in done.stderr and done.stderr.count("\n") == 1


def test_a_library_is_known_wherever_it_is_installed(tmp_path, monkeypatch):
    (tmp_path / "targeted-1.dist-info").mkdir()
    (tmp_path / "targeted-1.dist-info/RECORD").write_text("targeted/core.py,sha256=0,1\n")
    monkeypatch.syspath_prepend(tmp_path)
    files = {
        "targeted.core": ("targeted/core.py", True),
        "per_user": (".local/lib/python3.11/site-packages/per_user.py", True),
        "numpy.built_here": ("numpy/built_here.py", True),
        "my_rig": ("my_rig.py", False),
    }
    for name, (file, is_library) in files.items():
        monkeypatch.setitem(sys.modules, name, types.SimpleNamespace(__file__=str(tmp_path / file)))
        assert is_library_module(name) == is_library, name
    assert is_library_module("math") and is_library_module("json")
