"""The file format of a saved agent: one .npz with a JSON header, and no pickle."""

from __future__ import annotations

import inspect
import io
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from agents.estimation import Posterior
from agents.planning import describe_planner
from agents.storage import model_identity
from agents.storage.files import replace_together, require_replaceable
from gym_taskexp.checks import Array, InputError
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

FORMAT_VERSION = 1
_HEADER = {"class", "options", "object_options", "task", "seed", "episodes", "transitions", "runs"}


class NewerFormatError(InputError):
    """A file that is not damaged, though this release cannot read it."""


class Savable(Protocol):
    """What a file holds of an agent."""

    task: Task
    seed: int
    episodes: int
    runs: list[Trajectory]
    posterior: Posterior
    memory: dict[str, Array]
    _options: dict[str, Any]

    def __init__(self, task: Task, **options: Any) -> None: ...


SomeAgent = TypeVar("SomeAgent", bound=Savable)


def constructor_options(cls: type, args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call to an agent's class by name, without the task and the seed."""
    names = list(inspect.signature(cls.__init__).parameters)[1:]  # type: ignore[misc]
    options = dict(zip(names, args, strict=False)) | named
    return {name: value for name, value in options.items() if name not in ("task", "seed")}


def check_version(what: str, version: Any, supported: int) -> None:
    if not isinstance(version, int):
        raise InputError(f"{what} has no format version: it is damaged, or not ours")
    if version > supported:
        raise NewerFormatError(
            f"{what} has format version {version}, and this release reads up to {supported}: "
            "upgrade gym-taskexp"
        )


def task_summary(task: Task) -> dict[str, Any]:
    """The sizes that a saved agent's data and schedule depend on."""
    sizes = {name: getattr(task, name) for name in ("state_dim", "input_dim", "horizon", "power")}
    if task.feature_names:
        return sizes | {"feature_dim": len(task.feature_names)}
    return sizes | {
        "parameters": list(task.dynamics.parameter_names),
        "output_dim": task.output_dim,
    }


def save(agent: Savable, path: Path) -> None:
    require_replaceable(path, _is_saved_agent, "is no saved agent: move it, or choose another path")
    replace_together([(path, to_bytes(agent))])


def to_bytes(agent: Savable) -> bytes:
    task, runs = agent.task, agent.runs
    options, objects = {}, []
    for name, value in agent._options.items():
        try:
            options[name] = json.loads(json.dumps(value, default=_plain))
        except TypeError:
            objects.append(name)
    header = {
        "format_version": FORMAT_VERSION,
        "class": type(agent).__name__,
        "options": options,
        "object_options": objects,
        "task": task_summary(task),
        "seed": agent.seed,
        "episodes": agent.episodes,
        "transitions": agent.posterior.count,
        "runs": [[len(run), run.sample_time, run.source] for run in runs],
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "states": np.vstack([np.empty((0, task.output_dim)), *(run.states for run in runs)]),
        "inputs": np.vstack([np.empty((0, task.input_dim)), *(run.inputs for run in runs)]),
        "first_steps": np.array([run.first_step for run in runs], dtype=int),
        **agent.posterior.arrays(),
        **model_identity.fingerprint(task, runs),
    }
    for name, value in agent.memory.items():
        if np.asarray(value).dtype.hasobject:
            raise InputError(f"memory[{name!r}] holds Python objects: keep only arrays of numbers")
        arrays[f"memory.{name}"] = value
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def read(
    path: str | os.PathLike[str],
    task: Task,
    class_named: Callable[[str], type[SomeAgent]],
    overrides: dict[str, Any],
) -> SomeAgent:
    header, arrays = open_archive(path)
    cls = class_named(header["class"])
    if cls.__name__ != header["class"]:
        raise InputError(f"{path} holds a {header['class']}: load it with that class")
    for name, saved in header["task"].items():
        if (own := task_summary(task).get(name)) != saved:
            raise InputError(
                f"{path} was saved with {name} {saved}, and this task has {own}: "
                "give the task that it explored"
            )
    runs = _runs(header, arrays)
    if changed := model_identity.difference(task, arrays, runs):
        raise InputError(
            f"{path} was saved with other {changed} than this task has: give the task that it "
            "explored; to change the model, pass that agent's runs to a new agent's observe()"
        )
    for name in header["object_options"]:
        if name not in overrides:
            raise InputError(f"{path} was saved with an object as {name}: pass {name}=... again")
    agent = cls(task, seed=header["seed"], **header["options"] | overrides)
    agent.episodes = header["episodes"]
    agent.posterior = agent.posterior.restored(arrays, runs, header["transitions"])
    agent.memory = {k.removeprefix("memory."): v for k, v in arrays.items() if "." in k}
    agent.runs += runs
    return agent


def open_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays, all read so that any damage shows."""
    damaged = InputError(f"{path} is damaged or no saved agent: give a file from save()")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = dict(json.loads(arrays.pop("header").tobytes()))
    except Exception:  # a damaged archive can raise nearly anything
        raise damaged from None
    check_version(str(path), header.get("format_version"), FORMAT_VERSION)
    if _HEADER - header.keys() or {"states", "inputs"} - arrays.keys():
        raise damaged
    if not {"factor", "updates"} & arrays.keys():
        raise damaged
    return header, arrays


def _is_saved_agent(path: Path) -> bool:
    try:
        return zipfile.is_zipfile(path) and bool(open_archive(path))
    except InputError:
        return False


def _runs(header: dict[str, Any], arrays: dict[str, Array]) -> list[Trajectory]:
    runs, first = [], 0
    for index, (length, sample_time, source) in enumerate(header["runs"]):
        states = arrays["states"][first + index : first + index + length + 1]
        inputs = arrays["inputs"][first : first + length]
        step = int(arrays["first_steps"][index]) if "first_steps" in arrays else 0
        runs.append(Trajectory(states, inputs, sample_time, source, first_step=step))
        first += length
    return runs


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return describe_planner(value)
