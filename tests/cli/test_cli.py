import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import ROOT

from agents.registry import AGENTS

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --agent task_drivn", "did you mean 'task_driven'"),
        ("train --env dron", "did you mean 'drone'"),
        ("train --env Pendulum-v1", "GymAdapter"),
        ("train --env missing.py:env", "no file missing.py"),
        ("train --env broken.py:env", "broken.py, line 2: ZeroDivisionError"),
        (f"train --env {EXAMPLES}/oven.py:task", "TaskEnv(task, true_matrix)"),
        (f"train --env {EXAMPLES}/oven.py:env --preset paper", "no settings for"),
        ("train --episodes -5", "episodes is -5"),
        ("train --episodes many", "'many'"),
        ("train --trials 0", "trials is 0"),
        ("train --trials 999999999", "1,000,000"),
        ("train --jobs 0", "jobs is 0"),
        ("train --jobs 4096", "from 1 to 1,024"),
        ("train --episodes 10000000 --checkpoints 10000000", "from 1 to 10,000"),
        ("limit --env drone --env-option horizon=100000", "at most 10,000 steps"),
        ("evaluate --target nan", "--target is nan"),
        ("train --env-option power=nan", "power is nan"),
        ("train --agent-option planer=shooting", "did you mean 'planner'"),
        ("train --address localhost:1", "--backend ray"),
        ("train --out broken.py/runs", "cannot write to broken.py/runs"),
        ("train --config missing.toml", "cannot read missing.toml"),
        ("evaluate missing", "no folder missing"),
        ("evaluate .", "holds no readable runs"),
        (f"evaluate {ROOT}/tests/fixtures --baseline task", "choose from ppo"),
        (f"evaluate {ROOT}/tests/fixtures --out broken.py", "cannot write"),
        ("fit drone missing.csv", "cannot read missing.csv"),
        ("design drone --out broken.py", "no earlier design"),
        ("design drone --target -1", "--target is -1"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing_behind(cli, arguments, message):
    Path("broken.py").write_text("import math\n1 / 0\n")
    status, _, err = cli(*arguments.split())
    assert (status, len(err.splitlines())) == (2, 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["broken.py"]


def test_neither_help_nor_a_default_trial_loads_torch(tmp_path):
    program = (
        "import sys, contextlib, gym_taskexp\n"
        "assert 'agents' not in sys.modules\n"
        "from agents.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['train', '--help'])\n"
        "main(['train', '--episodes', '2'])\n"
        "assert not {'torch', 'stable_baselines3', 'ray'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert result.returncode == 0, result.stderr
    assert b"--agent" in result.stdout


def test_the_limit_command(cli):
    assert "c = 117.242 (semidefinite program; certified" in cli("limit", "--env", "drone")[1]


def test_a_users_task_runs_under_every_agent_on_workers(cli):
    own = [f"{EXAMPLES}/own_agent.py:{name}" for name in ("Multisine", "WorstFeature", "Greedy")]
    flags = "--episodes", 2, "--checkpoints", 1, "--jobs", 2
    status, out, err = cli(
        "train", "--env", f"{EXAMPLES}/oven.py:env", "--agent", *AGENTS, *own, *flags
    )
    assert status == 0, err
    assert f"{len(AGENTS) + len(own)} trials run" in out


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("own_agent", "keep the contract"),
        ("vector_env", "gravity a step: -0.98"),
        ("stable_baselines", "after 6 real episodes"),
        ("neural_controller", r"task_driven: excess cost -?0\.\d+\ngaussian"),
        ("heated_room", r"loss +0\.0(49|50).*\n.*gain +0\.(39|40)(?s:.*)08:00 +21\.0 +21\.0"),
        ("pendulum", "exact: gravity 15.0000"),
        ("ask_and_tell", r"Stopped after \d runs"),
        ("paper_algorithms", r"epochs of \[20, 40, 80\]"),
    ],
)
def test_examples_run(example, expected, capsys, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [example])
    runpy.run_path(str(EXAMPLES / f"{example}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_readmes_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {})
    assert 0 < float(capsys.readouterr().out) < 15


def test_the_wheel_holds_every_module_and_no_script(tmp_path):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "runs", "build", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    modules = [p for top in ("agents", "gym_taskexp") for p in (ROOT / top).rglob("*.py")]
    expected = {path.relative_to(ROOT).as_posix() for path in modules}
    assert {name for name in names if name.endswith(".py")} == expected
