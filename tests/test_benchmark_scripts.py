"""The files of `benchmarks/` import, and the commands that the manual gives for them exist."""

import re
import runpy
import sys

import pytest
from conftest import ROOT

BENCHMARKS = ROOT / "benchmarks"
OPTIONAL_PEERS = {"gym_electric_motor", "jax", "jax_sysid", "pysindy", "pytorch_mppi", "tclab"}
OPTIONAL_PEERS |= {"casadi", "do_mpc", "pcgym"}
MANUAL = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))


@pytest.fixture(autouse=True)
def benchmarks_on_path(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)


@pytest.mark.parametrize("script", sorted(BENCHMARKS.glob("*.py")), ids=lambda path: path.name)
def test_a_script_offers_what_the_manual_asks_of_it(script, monkeypatch, capsys):
    commands = re.findall(rf"`python benchmarks/{script.name}([^`]*)`", MANUAL)
    assert commands, "no page gives this script's command"

    monkeypatch.setattr(sys, "argv", [str(script), "--help"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(script), run_name="__main__")
    assert stop.value.code == 0
    parts_and_flags = set(re.findall(r"[a-z_-]+", " ".join(commands)))
    assert parts_and_flags <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "module", sorted(BENCHMARKS.glob("*/[!_]*.py")), ids=lambda path: path.name
)
def test_a_module_imports(module):
    try:
        names = runpy.run_path(str(module))
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL_PEERS:
            raise
        pytest.skip(f"{error.name} is not installed")
    assert names["__doc__"]
