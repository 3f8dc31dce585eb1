"""Each rig gets its own helpers, and its digest covers them."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest

from agents.lookup.environments import make_env
from agents.lookup.references import code_of, load_module, pinned, resolve

HERE = "import pathlib, sys\nhere = pathlib.Path(__file__).parent\n"
# How a rig gets its value, and the helper that holds it.
WAYS = {
    "at the top": ("from knobs import V\ndef value(): return V", "knobs.py"),
    "lazily": ("def value():\n import knobs\n return knobs.V", "knobs.py"),
    "in a package": ("def value():\n from parts import knobs\n return knobs.V", "parts/knobs.py"),
    "through another": ("def value():\n import kit.relay\n return kit.relay.V", "kit/knobs.py"),
    "by a computed name": (
        "from importlib import import_module\ndef value(): return import_module('kno' + 'bs').V",
        "knobs.py",
    ),
    "on a path of its own": (
        HERE + "sys.path.append(str(here / 'lib'))\ndef value():\n import knobs\n return knobs.V",
        "lib/knobs.py",
    ),
    "by exec": (HERE + "exec((here / 'knobs.py').read_text())\ndef value(): return V", "knobs.py"),
}


def write(files, folder="."):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("rig", "helper"), WAYS.values(), ids=WAYS)
def test_rigs_of_one_name_keep_their_own_helpers_and_an_edit_shows(rig, helper):
    package = {"kit/__init__.py": "", "kit/relay.py": "from .knobs import V"}
    for folder, value in (("a", 1), ("b", 2)):
        write({"rig.py": rig, helper: f"V = {value}"} | package, folder)
    path = list(sys.path)
    a, b = resolve("a/rig.py:value"), resolve("b/rig.py:value")
    assert [a(), b(), a(), b()] == [1, 2, 1, 2]
    assert sys.path == path
    before = code_of("a/rig.py:value")
    shutil.copytree("a", "moved")
    assert code_of("moved/rig.py:value").digest == before.digest != code_of("b/rig.py:value").digest
    write({helper: "V = 3"}, "a")
    assert code_of("a/rig.py:value").digest != before.digest
    assert (resolve("a/rig.py:value")(), a()) == (3, 1)


def test_pinned_code_outlasts_an_edit_and_other_files_do_not_count():
    write({"rig.py": WAYS["lazily"][0], "knobs.py": "V = 1", "notes.py": ""})
    code = code_of("rig.py:value")
    write({"notes.py": "edited = True"})
    assert code_of("rig.py:value").digest == code.digest
    write({"knobs.py": "V = 2"})
    with pinned({str(Path("rig.py").resolve()): code}):
        assert resolve("rig.py:value")() == 1
    assert resolve("rig.py:value")() == 2


def test_a_missing_helper_is_not_taken_from_another_rig():
    write({"a/rig.py": "import knobs", "a/knobs.py": "", "b/rig.py": "import knobs"})
    load_module("a/rig.py")
    with pytest.raises(ValueError, match="No module named 'knobs'"):
        load_module("b/rig.py")


def test_a_module_is_followed_through_its_package_and_a_callers_import_is_kept(monkeypatch):
    write({"lab/__init__.py": "", "lab/rig.py": "from . import k\nV = k.V", "lab/k.py": "V = 1"})
    monkeypatch.syspath_prepend(Path.cwd())
    own, before = importlib.import_module("lab.rig"), code_of("lab.rig:V")
    write({"lab/k.py": "V = 2"})
    after = code_of("lab.rig:V")
    assert after.digest != before.digest
    with pinned({"lab.rig": after}):
        assert resolve("lab.rig:V") == 2
    assert load_module("lab.rig") is sys.modules["lab.rig"] is own


def test_libraries_go_first_and_only_a_named_one_has_a_digest():
    write({"json.py": "import json\nV = json.loads('4')"})
    assert resolve("json.py:V") == 4
    assert len(code_of("json.py:V").sources) == 1
    assert "tqdm.std" in code_of("tqdm.auto:tqdm").sources
    assert code_of("agents.gaussian:GaussianAgent") is code_of("gaussian") is None


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
def test_two_rigs_may_register_one_id():
    rig = "import gymnasium\ngymnasium.register('Twin-v0', entry_point='plant:f', kwargs={'h': %d})"
    plant = "from conftest import cart_env\ndef f(h): return cart_env(power=%d, horizon=h)"
    for folder, value in (("a", 1), ("b", 2)):
        write({"rig.py": rig % value, "plant.py": plant % value}, folder)
    tasks = [make_env(f"{folder}/rig.py:Twin-v0", {}).unwrapped.task for folder in "aba"]
    assert [(task.power, task.horizon) for task in tasks] == [(1, 1), (2, 2), (1, 1)]
    assert "plant" in code_of("a/rig.py:Twin-v0").sources


def test_libraries_are_told_from_helpers_wherever_they_are_installed(tmp_path, monkeypatch):
    record = "listed_lib/__init__.py,,\nspace_lib/part.py,,\n"
    files = {
        "rig.py": "import listed_lib, space_lib.part, linked_lib, bare_lib, mixed_knobs",
        # As `pip install --target` leaves a folder, with a helper of the user's in it too.
        "mixed/listed_lib/__init__.py": "",
        "mixed/space_lib/part.py": "",
        "mixed/some_name-1.0.dist-info/RECORD": record,
        "mixed/mixed_knobs.py": "V = 1",
        "elsewhere/site-packages/linked_lib/__init__.py": "",
        "plain/bare_lib/__init__.py": "",
        "plain/bare_lib-1.0.egg-info/PKG-INFO": "",
    }
    write(files)
    Path("plain/linked_lib").symlink_to(tmp_path / "elsewhere/site-packages/linked_lib")
    folders = [str(tmp_path / "mixed"), str(tmp_path / "plain")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(folders))
    monkeypatch.setattr(sys, "path", [*folders, *sys.path])
    code = code_of("rig.py:anything")
    assert code.sources.keys() - {code.entry} == {"mixed_knobs"}
    assert load_module("rig.py").linked_lib is importlib.import_module("linked_lib")
