"""A saved controller loads with the same numbers, or is refused with the field that is wrong."""

import dataclasses
import functools
import json

import numpy as np
import pytest
from conftest import ROOT, rng
from room import TRUTH, room_task, tracking_law

from agents.lookup.references import resolve
from gym_taskexp import LQR, MPC, InputError, ParametricLaw, load_controller, save_controller

FOLDER = ROOT / "tests/fixtures/controllers"
RIGS = {FOLDER: "exported_rig.py", FOLDER / "plain": "plain_rig.py"}
RELEASED = {
    name: (folder, calls)
    for folder in RIGS
    for name, calls in json.loads((folder / "recorded.json").read_text()).items()
}


@functools.cache
def released(name):
    """The file and its task."""
    folder, _ = RELEASED[name]
    return folder / f"{name}.json", resolve(f"{folder / RIGS[folder]}:task_for")(name)


def edited(path, folder, **changes):
    copy = folder / "edited.json"
    copy.write_text(json.dumps(json.loads(path.read_text()) | changes))
    return copy


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_file_gives_its_inputs_and_so_does_its_copy(name, tmp_path):
    path, task = released(name)
    calls = RELEASED[name][1]
    controller = load_controller(path, task)
    save_controller(controller, tmp_path)
    for loaded in (controller, load_controller(tmp_path, task)):
        inputs = [loaded(y, h)[0] for h, y in enumerate(calls["readings"])]
        np.testing.assert_allclose(inputs, calls["inputs"], rtol=1e-12)
    versions = [json.loads(p.read_text())["format_version"] for p in (path, *tmp_path.iterdir())]
    assert versions[1:] == versions[:1]


@pytest.mark.parametrize("name", RELEASED)
def test_any_damaged_field_is_named(name, tmp_path):
    path, task = released(name)
    save_controller(load_controller(path, task), saved := tmp_path / "new.json")
    for key in json.loads(saved.read_text()):
        with pytest.raises(InputError, match=key):
            load_controller(edited(saved, tmp_path, **{key: [7.0]}), task)
    # A released file has no checksums, and the text of its law is not read.
    for key in json.loads(path.read_text()).keys() - {"law", "program"}:
        for junk in ("junk", [[1.0], [2.0, 3.0]], [float("nan")], {}):
            with pytest.raises(
                InputError,
                match="restore" if name == "own-class" and key in ("gains", "bias") else key,
            ):
                load_controller(edited(path, tmp_path, **{key: junk}), task)


@pytest.mark.parametrize("name", RELEASED)
def test_a_file_of_another_class_or_rig_is_refused(name):
    for other in RELEASED.keys() - {name}:
        with pytest.raises(InputError, match="task"):
            load_controller(released(name)[0], released(other)[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 5}, "horizon is 4 in the file, and 5 here"),
        ({"states": ["speed", "position"]}, "states is"),
        ({"bounds": (-1.5, 1.5)}, r"clip_high is \[None\] in the file"),
        ({"angles": ["position"]}, "periods is"),
        ({"exogenous": {"load": 1.0}}, "exogenous is"),
    ],
)
def test_a_task_that_differs_is_named(changes, message):
    path, task = released("own-class")
    with pytest.raises(InputError, match=message):
        load_controller(path, dataclasses.replace(task, **changes))


def test_a_released_file_of_a_users_class_loads_with_its_keys_sorted(tmp_path):
    path, task = released("own-class")
    copy = tmp_path / "sorted.json"
    copy.write_text(json.dumps(json.loads(path.read_text()), sort_keys=True))
    assert load_controller(copy, task).parameters.tolist() == [-0.7, -0.2, 0.6]


def test_no_code_of_the_file_runs(tmp_path):
    path, task = released("law-with-memory")
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.warns(RuntimeWarning, match="not written as"):
        controller = load_controller(edited(path, tmp_path, law=code, program=code), task)
    assert controller([25.0], 0) == load_controller(path, task)([25.0], 0)
    assert not (tmp_path / "ran").exists()


def test_a_file_that_is_cut_missing_or_newer_is_refused(tmp_path):
    path, task = released("law")
    (cut := tmp_path / "cut.json").write_bytes(path.read_bytes()[:100])
    for given, message in (
        (cut, "cut short"),
        (tmp_path, "controller.json does not exist"),
        (None, "path is None"),
        (edited(path, tmp_path, format_version=4), "upgrade"),
    ):
        with pytest.raises(InputError, match=message):
            load_controller(given, task)
    with pytest.raises(InputError, match="cannot be written"):
        save_controller(load_controller(path, task), cut / "controller.json")


def test_a_law_of_signals_loads_on_another_course_but_not_as_another_law(tmp_path):
    task = room_task(ParametricLaw(tracking_law, [0, 0], [5, 1], memory=1))
    controller = task.synthesise(TRUTH)
    save_controller(controller, tmp_path)
    assert json.loads((tmp_path / "controller.json").read_text())["format_version"] == 3
    tomorrow = {"outside": -3.0, "target": 19.0}
    loaded = load_controller(tmp_path, dataclasses.replace(task, exogenous=tomorrow))
    for h, y in enumerate(rng().normal(18, 2, 20)):
        assert loaded(y, h) == controller(y, h, exogenous=tomorrow)

    other = ParametricLaw(lambda y, k, m: (k[0] * (17.0 - y[0]), m[0]), [0, 0], [5, 1], memory=1)
    with pytest.raises(InputError, match="has changed"), pytest.warns(match="not written as"):
        load_controller(tmp_path, dataclasses.replace(task, controller=other))


def test_an_mpc_loads_with_its_own_model_cost_and_limits_alone(tmp_path):
    task = room_task(MPC(horizon=4), bounds=(0, 9), state_bounds=(None, 19))
    controller = task.synthesise(TRUTH)
    save_controller(controller, tmp_path)
    loaded = load_controller(tmp_path, task)
    for h, y in enumerate([16.0, np.nan, 18.5, 19.0]):
        assert loaded(y, h) == controller(y, h)
    for changes, message in (
        ({"state_bounds": (None, 25)}, r"limits is \['room ≤ 19'\] in the file"),
        ({"max_change": 8.0}, "max_change is"),
        ({"delay": 1}, "its model"),
        ({"cost": lambda x, u: x[0] ** 2}, "its cost"),
        ({"controller": MPC(horizon=5)}, "horizon is 4 in the file"),
        ({"controller": LQR()}, "the class is MPC in the file, and LQR here"),
    ):
        with pytest.raises(InputError, match=message):
            load_controller(tmp_path, dataclasses.replace(task, **changes))
