"""Damage to any stored file is named, and never changes a number in silence."""

import errno
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, cart_env, explored, make

from agents import load_agent
from agents.cli.main import main
from agents.storage import files, store
from agents.storage.groups import load_groups
from agents.storage.outputs import MANIFEST, Output
from agents.storage.records import read_metrics
from gym_taskexp import InputError
from gym_taskexp.stored_fields import DamagedFileError

TRAIN = ["train", "--agent", "gaussian", "--episodes", "2", "--env-option", "horizon=8"]
FIRST_RELEASE = ROOT / "tests/fixtures/format-1"
PHYSICAL = ROOT / "tests/storage/released_runs/physical"
WRONG_VALUES = [None, "x", -1, 1.5, float("nan"), 10**30, [[]], {"x": []}]
WRONG_VALUES += [{"x": json.loads("[" * 500 + "]" * 500)}]


def flipped(content, stride):
    """Copies with one bit flipped, in every `stride`-th byte."""
    for position in range(0, len(content), stride):
        copy = bytearray(content)
        copy[position] ^= 1 << position % 8
        yield bytes(copy)


def wrong_tables(table):
    """(key, a copy with that key missing or wrong)."""
    for key in table.keys() - {"checksums"}:
        yield key, {other: value for other, value in table.items() if other != key}
        yield from ((key, table | {key: wrong}) for wrong in WRONG_VALUES if wrong != table[key])


def wrong_arrays(array):
    yield array[None]
    yield array.astype(str)
    yield np.full(array.shape, np.inf)
    if array.ndim and len(array):
        yield array[:-1]
        yield array[..., :-1]


def refusal(path, task):
    with pytest.raises(InputError) as error:
        load_agent(path, task)
    return str(error.value)


@pytest.fixture
def saved(tmp_path):
    agent = explored("gaussian", cart_env(), 2)
    agent.memory["mine"] = np.arange(3.0)
    agent.save(tmp_path / "agent.npz")
    return agent, tmp_path / "agent.npz"


def test_a_flipped_bit_is_refused_or_changes_nothing(saved):
    agent, path = saved
    content = path.read_bytes()
    directory = content.index(b"PK\x01\x02")
    copies = [
        *flipped(content, 23),
        *(content[:directory] + end for end in flipped(content[directory:], 3)),
    ]
    for copy in copies:
        path.write_bytes(copy)
        try:
            loaded = load_agent(path, agent.task)
        except InputError as error:
            assert "damaged" in str(error)
            continue
        np.testing.assert_array_equal(loaded.fit(), agent.fit())
        np.testing.assert_array_equal(loaded.memory["mine"], [0, 1, 2])


def test_each_wrong_field_of_a_saved_agent_is_named(saved):
    agent, path = saved
    arrays = dict(np.load(path))
    for key, header in wrong_tables(json.loads(arrays["header"].tobytes())):
        np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
        assert re.search(f"header.{key}|format version", refusal(path, agent.task))
    for name in arrays.keys() - {"header", "checksums"}:
        np.savez(path, **{other: array for other, array in arrays.items() if other != name})
        assert f"({name} is missing" in refusal(path, agent.task)
        for wrong in wrong_arrays(arrays[name]):
            if wrong.size or wrong.ndim > 1:
                np.savez(path, **arrays | {name: wrong})
                assert f"({name} " in refusal(path, agent.task)


@pytest.mark.parametrize(
    ("folder", "agent", "names"),
    [
        (FIRST_RELEASE, "task_driven", "states inputs factor memory.hessian memory.hessian_stamp"),
        (FIRST_RELEASE, "ppo", "memory.centre memory.spread memory.optimiser/0/1/exp_avg"),
        (PHYSICAL, "task_driven", "first_steps updates settled probe_parameters memory.hessian"),
    ],
    ids=["least squares", "network", "filter"],
)
def test_wrong_arrays_are_named_in_files_with_no_checksums(tmp_path, folder, agent, names):
    env = make("heaters", horizon=30) if folder == PHYSICAL else make("drone", horizon=8)
    (released,) = folder.glob(f"*/{agent}*/*/agent.npz")
    arrays = dict(np.load(released))
    path = tmp_path / "agent.npz"
    for name in names.split():
        for wrong in wrong_arrays(arrays[name]):
            np.savez(path, **arrays | {name: wrong})
            assert f"({name} " in refusal(path, env.unwrapped.task)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    assert main([*TRAIN, "--trials", "2", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def runs(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "runs")


def only_problem(runs):
    (group,), (problem,) = load_groups(runs)
    assert group.records
    assert not re.search("Error|BadZip|numpy", problem.replace(str(runs), ""))
    return problem


@pytest.mark.parametrize("pattern", ["*/*/plan.json", "*/*/*0/config.json"])
def test_each_wrong_field_of_a_json_file_is_named(runs, pattern):
    (path,) = runs.glob(pattern)
    for key, table in wrong_tables(json.loads(path.read_text())):
        path.write_text(json.dumps(table))
        assert re.search(f"{path.name}.*({key}|format version)", only_problem(runs))


def test_wrong_results_are_named(runs):
    (path,) = runs.glob("*/*/*0/results.npz")
    arrays = dict(np.load(path))
    for name, array in arrays.items():
        for wrong in wrong_arrays(array):
            np.savez(path, **arrays | {name: wrong})
            assert f"in results.npz, {name} " in only_problem(runs)


def test_a_flipped_bit_changes_no_metric_of_a_released_run(tmp_path):
    (released,) = FIRST_RELEASE.glob("*/task_driven*/seed*")
    trial = shutil.copytree(released, tmp_path / "trial")
    right = read_metrics(trial, [1, 5])
    for copy in flipped((trial / "metrics.csv").read_bytes(), 1):
        (trial / "metrics.csv").write_bytes(copy)
        try:
            metrics = read_metrics(trial, [1, 5])
        except DamagedFileError:
            continue
        for name in right.keys() - {"excess_cost_se"}:  # which no report reads
            np.testing.assert_allclose(metrics[name], right[name], rtol=2e-6)


def test_a_changed_digit_is_named_but_a_spreadsheets_spelling_is_no_damage(runs):
    (path,) = runs.glob("*/*/*0/metrics.csv")
    text = path.read_text()
    path.write_text(text.replace("\n", "\r\n"), encoding="utf-8-sig")
    assert load_groups(runs)[1] == []
    header, first, *others = text.splitlines(keepends=True)
    path.write_text("".join([header, first.replace(",", ",1", 1), *others]))
    assert "in metrics.csv, column excess_cost is " in only_problem(runs)


def test_a_changed_plan_of_a_release_is_blamed_and_its_trials_are_kept(tmp_path):
    (released,) = FIRST_RELEASE.glob("*/task_driven*")
    folder = shutil.copytree(released, tmp_path / "drone_horizon=8" / released.name)
    plan = folder / "plan.json"
    plan.write_text(plan.read_text().replace('"horizon": 8', '"horizon": 9'))
    assert re.search("plan.json is damaged.*env_options", only_problem(tmp_path))


def test_train_names_a_damaged_plan_and_writes_it_again(cli, runs):
    (plan,) = runs.glob("*/*/plan.json")
    plan.write_text(plan.read_text().replace('"0": 2', '"0": 3'))
    _, out, err = cli(*TRAIN, "--trials", 2)
    assert "plan.json is damaged: trials" in err
    assert "2 already done" in out
    assert load_groups(runs)[1] == []


@pytest.mark.parametrize("content", ["{", "[]", '{"fit": {"a": "0"}}', '{"fit": {"../a": []}}'])
def test_a_damaged_manifest_is_named_and_no_file_is_lost(tmp_path, content):
    Output(tmp_path, "fit").write({"a": b"1"})
    (tmp_path / MANIFEST).write_text(content)
    with pytest.warns(UserWarning, match=f"{MANIFEST} is damaged"):
        Output(tmp_path, "fit").write({"b": b"2"}, whole=True)
    assert (tmp_path / "a").read_bytes() == b"1"


@pytest.mark.parametrize(
    ("number", "fix"),
    [
        (errno.ENOSPC, "free some space"),
        (errno.EDQUOT, "quota"),
        (errno.EACCES, "get permission"),
        (errno.EROFS, "mount the disk for writing"),
        (errno.ESTALE, "): choose another"),
    ],
)
def test_each_failure_to_write_gets_its_own_fix(cli, monkeypatch, saved, number, fix):
    def fail(path, content):
        raise OSError(number, os.strerror(number))

    for module in (files, store):
        monkeypatch.setattr(module, "write_durably", fail)
    agent, path = saved
    with pytest.raises(InputError) as error:
        agent.save(path)
    for message in (str(error.value), cli(*TRAIN)[2]):
        assert os.strerror(number) in message
        assert fix in message
        assert ("free some space" in message) == (number == errno.ENOSPC)


@pytest.mark.parametrize(
    "command",
    [
        TRAIN,
        ["benchmark"],
        ["evaluate", FIRST_RELEASE, "--recorded"],
        ["fit", "drone", "log.csv"],
        ["design", "drone"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_names_what_is_in_the_way_of_its_output(cli, command):
    Path("notes").write_text("mine")
    Path("link").symlink_to("nowhere/else")
    Path("loop").symlink_to("loop")
    for out, cause in (
        ("notes/out", "notes is a file, not a folder"),
        ("link/out", "link is a link that leads nowhere"),
        ("loop/out", "link that leads"),
        ("x" * 300 + "/out", "shorten the name"),
    ):
        status, _, err = cli(*command, "--out", out)
        assert status == 2
        assert cause in err
