"""Saves an agent, and restores it on the task that it explored."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from agents.estimation import Posterior
from agents.planning import describe_planner
from agents.storage import agent_file, legacy_agents, model_identity
from agents.storage.agent_file import MEMORY_PREFIX, AgentFile, Header, task_summary
from agents.storage.files import replace_together, require_replaceable
from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.stored_fields import DamagedFileError
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_ZIP_SIGNATURE = b"PK"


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
    _, *names = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    options = dict(zip(names, args, strict=False)) | named
    return {name: value for name, value in options.items() if name not in ("task", "seed")}


def save(agent: Savable, path: Path) -> None:
    """Write the agent whole or not at all. Only an earlier saved agent is replaced."""
    require_replaceable(path, _is_saved_agent, "is no saved agent: move it, or choose another path")
    replace_together([(path, to_bytes(agent))])


def to_bytes(agent: Savable) -> bytes:
    options, object_options = _split_options(agent._options)
    header = Header(
        class_name=type(agent).__name__,
        options=options,
        object_options=object_options,
        task=task_summary(agent.task),
        seed=agent.seed,
        episodes=agent.episodes,
        transitions=agent.posterior.count,
    )
    arrays = agent.posterior.arrays() | model_identity.fingerprint(agent.task, agent.runs)
    for name, value in agent.memory.items():
        if np.asarray(value).dtype.hasobject:
            raise InputError(f"memory[{name!r}] holds Python objects: keep only arrays of numbers")
        arrays[f"{MEMORY_PREFIX}{name}"] = value
    return agent_file.encode(header, agent.runs, arrays)


def read(
    path: str | os.PathLike[str],
    task: Task,
    class_named: Callable[[str], type[SomeAgent]],
    overrides: dict[str, Any],
) -> SomeAgent:
    """The agent in a file. `class_named` gives its class, and `overrides` replace saved options."""
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        is_forbidden = isinstance(error, PermissionError)
        fix = "get permission to read it" if is_forbidden else "check the path"
        raise InputError(f"cannot read {path} ({error.strerror}): {fix}") from None
    try:
        file = agent_file.decode(path, content)
        return _restore(file, task, class_named(file.header.class_name), overrides)
    except DamagedFileError as error:
        raise InputError(
            f"{path} is damaged or no saved agent ({error.problem}): give a file from save()"
        ) from None


def _restore(
    file: AgentFile, task: Task, cls: type[SomeAgent], overrides: dict[str, Any]
) -> SomeAgent:
    header = file.header
    if cls.__name__ != header.class_name:
        raise InputError(f"{file.arrays.path} holds a {header.class_name}: load it with that class")
    _require_same_task(file, task)
    agent = _construct(file, task, cls, overrides)
    prior = agent.posterior
    agent.episodes = header.episodes
    agent.runs += file.runs
    agent.memory = file.memory
    if not file.has_checksums:
        legacy_agents.check_posterior(file, prior)
        legacy_agents.check_memory(file, agent, task)
    agent.posterior = prior.restored(file.arrays.values, file.runs, header.transitions)
    return agent


def _require_same_task(file: AgentFile, task: Task) -> None:
    path = file.arrays.path
    summary = task_summary(task)
    for name in file.header.task | summary:
        saved = file.header.task.get(name)
        if summary.get(name) != saved:
            raise InputError(
                f"{path} was saved with {name} {saved}, and this task has {summary.get(name)}: "
                "give the task that it explored"
            )
    changed_part = model_identity.difference(task, file.arrays, file.runs)
    if changed_part:
        raise InputError(
            f"{path} was saved with other {changed_part} than this task has: give the task that it "
            "explored; to change the model, pass that agent's runs to a new agent's observe()"
        )


def _construct(
    file: AgentFile, task: Task, cls: type[SomeAgent], overrides: dict[str, Any]
) -> SomeAgent:
    """A new agent with the saved options, which has no data yet."""
    path = file.arrays.path
    for name in file.header.object_options:
        if name not in overrides:
            raise InputError(f"{path} was saved with an object as {name}: pass {name}=... again")
    options = file.header.options | overrides
    try:
        return cls(task, seed=file.header.seed, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot load {path} with options {brief(options)}: {error}") from error


def _split_options(options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Those that JSON can hold, as plain data, and the names of the others."""
    plain_options = {}
    object_names = []
    for name, value in options.items():
        try:
            plain_options[name] = json.loads(json.dumps(value, default=_as_plain_data))
        except TypeError:
            object_names.append(name)
    return plain_options, object_names


def _as_plain_data(value: Any) -> Any:
    """Raises `TypeError` for any object but an array or a built-in planner."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return describe_planner(value)


def _is_saved_agent(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            return False  # without reading what may be a huge file of the user's
    try:
        agent_file.decode(path, path.read_bytes())
    except InputError:
        return False
    return True
