"""Saving a controller as plain data, and making it again from that and its task."""

from __future__ import annotations

import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from gym_taskexp.checks import InputError, brief
from gym_taskexp.control import sample_calls, sample_problem
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.export import (
    BUILD_PARAMETERS,
    FORMAT_VERSION,
    controller_content,
    plain_bounds,
)
from gym_taskexp.stored_fields import CHECKSUMS, DamagedFileError, Fields, read_json, with_checksums
from gym_taskexp.task import Task

_NAME_IN_FOLDER = "controller.json"
# Earlier releases wrote the logs' sample time, which could be this far from the model's.
_SAMPLE_TIME_TOLERANCE = 0.03


def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write a controller as JSON, as `fit` does. What it remembers in service is not saved.

    Args:
        controller: From `task.synthesise`, `agent.propose` or a fit.
        path: The file. It is replaced whole, or not at all.

    Example:
        >>> import tempfile
        >>> from gym_taskexp import load_controller, save_controller, systems
        >>> system = systems.load("drone")
        >>> controller = system.task.synthesise(system.true_parameters)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_controller(controller, f"{folder}/controller.json")
        ...     loaded = load_controller(f"{folder}/controller.json", system.task)
        >>> bool((loaded.parameters == controller.parameters).all())
        True
    """
    if not isinstance(controller, Controller):
        raise InputError(f"controller is {brief(controller)}: give what task.synthesise returns")
    file = _checked_path(path)
    content = controller_bytes(controller)
    temporary = file.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(content)
            temporary.replace(file)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{file} cannot be written ({error.strerror}): use another path") from None


def load_controller(path: str | os.PathLike[str], task: Task) -> Controller:
    """Make a saved controller again, of any class and from any release.

    Only numbers are read from the file. The law, the module or the model is the task's own.

    Args:
        path: The file, or the folder of a fit.
        task: The task that it was made for. The usual course of its signals may have changed.

    Returns:
        The controller, at the start of an episode.

    Raises:
        InputError: If the file is damaged or does not fit the task. The message names the field.

    Example:
        >>> from gym_taskexp import InputError, load_controller, systems
        >>> try:
        ...     load_controller("fit/none.json", systems.load("drone").task)
        ... except InputError as error:
        ...     print(error)
        fit/none.json does not exist: give the controller.json of a fit
    """
    if not isinstance(task, Task):
        raise InputError(f"task is {brief(task)}: give the Task that the controller was made for")
    task.check_control_problem()
    file = _checked_path(path)
    if not file.exists():
        raise InputError(f"{file} does not exist: give the controller.json of a fit")
    saved = read_json(file)
    saved.require_version(FORMAT_VERSION)
    saved.verify_own_checksums()
    _check_task(saved, task)
    if "sample_problem" in saved:
        _refuse(saved, sample_problem.difference(task, saved.table("sample_problem")))
    controller = _restored(saved, task)
    if saved.values.get("sample_calls") is not None:
        _refuse(saved, sample_calls.difference(controller, saved.table("sample_calls")))
    return controller


def controller_bytes(controller: Controller, sample_time: float | None = None) -> bytes:
    """The whole file: what runs the controller anywhere, and then what loading needs."""
    content = controller_content(controller, sample_time)
    family = getattr(controller.task, "controller", None)
    if family is None or type(family).restore is ControllerClass.restore:
        content[BUILD_PARAMETERS] = controller.parameters.tolist()
    if family is not None:
        content["made_by"] = {"class": type(family).__name__, "settings": family.settings()}
    if controller.plans_in_service:
        content["sample_problem"] = sample_problem.sample_problem(controller.task)
    content["sample_calls"] = sample_calls.sample_calls(controller)
    return json.dumps(with_checksums(content), indent=1).encode()


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {brief(path)}: give the name of a file")
    return Path(path, _NAME_IN_FOLDER) if Path(path).is_dir() else Path(path)


def _check_task(saved: Fields, task: Task) -> None:
    """Refuse a task with other signals, timing, bounds or settings than the file's."""
    states = saved.texts("states")
    is_plain = saved.whole_number("format_version") == 1
    periods = np.zeros(len(states)) if is_plain else saved.numbers("periods", (None,))
    signals = list(saved.table("exogenous")) if "exogenous" in saved else []
    pairs = {
        "states": (states, list(task.state_names)),
        "inputs": (saved.texts("inputs"), list(task.input_names)),
        "outputs": (states if is_plain else saved.texts("outputs"), list(task.output_names)),
        "exogenous": (signals, list(task.exogenous_names)),
        "periods": (periods.tolist(), task.dynamics.periods.tolist()),
        "horizon": (saved.whole_number("horizon", low=1), task.horizon),
        "clip_low": (saved.value("clip_low"), plain_bounds(task.limits.low)),
        "clip_high": (saved.value("clip_high"), plain_bounds(task.limits.high)),
    }
    if _class_in(saved) == type(task.controller).__name__:
        in_file = saved.table("made_by").table("settings").values
        in_task = json.loads(json.dumps(task.controller.settings()))
        for name in sorted(in_file.keys() & in_task.keys()):
            pairs[f"the class's {name}"] = in_file[name], in_task[name]
    modelled = task.dynamics.sample_time
    if saved.value("sample_time") is not None:
        written = saved.number("sample_time")
        if modelled and not math.isclose(written, modelled, rel_tol=_SAMPLE_TIME_TOLERANCE):
            pairs["sample_time"] = written, modelled
    for name, (given, wanted) in pairs.items():
        if given != wanted:
            _refuse(saved, f"{name} is {brief(given)} in the file, and {brief(wanted)} here")


def _restored(saved: Fields, task: Task) -> Controller:
    """A field that the class cannot use may be damaged, or be another class's."""
    family = type(task.controller).__name__
    try:
        return task.controller.restore(task, saved)
    except InputError as error:
        problem = error.problem if isinstance(error, DamagedFileError) else str(error)
    if _class_in(saved) not in (None, family):
        _refuse(saved, f"the class is {_class_in(saved)} in the file, and {family} here")
    if CHECKSUMS in saved:  # which have shown that it is whole
        _refuse(saved, f"for its {family}, {problem}")
    raise InputError(f"{saved.path} is damaged, or is not of this task's {family}: {problem}")


def _class_in(saved: Fields) -> str | None:
    """It only explains a failure, so a class may be renamed. Earlier releases did not write it."""
    return saved.table("made_by").text("class") if "made_by" in saved else None


def _refuse(saved: Fields, difference: str | None) -> None:
    if difference:
        raise InputError(
            f"{saved.path} does not fit the task ({difference}): "
            "give the task that it was made for, or make a new controller"
        )
