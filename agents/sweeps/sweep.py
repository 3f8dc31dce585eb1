"""A sweep, from flags or a TOML file, and the trials that it stands for."""

from __future__ import annotations

import codecs
import dataclasses
import functools
import itertools
import math
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.base import MAX_EPISODES
from agents.lookup.environments import make_env, short_name, try_call
from agents.registry import agent_class, make_agent, option_names
from agents.storage.settings import Setup, Trial, digest, source_file
from agents.sweeps.presets import PRESETS, paper_options
from gym_taskexp import systems
from gym_taskexp.checks import InputError, brief, unknown, whole_number

BACKENDS = ("joblib", "ray")
MAX_TRIALS = 1_000_000
_MAX_SETUPS = 10_000
_MAX_FILE_BYTES = 10_000_000
_OWN_SYSTEM_EPISODES = 50
_MATRIX_OPTIONS = ("true_matrix", "hessian")


@dataclass(frozen=True)
class Sweep:
    """The fields are the keys of a sweep file. `shared_options` come from `--agent-option`."""

    env: Any = systems.DEFAULT
    agent: Any = "task_driven"
    episodes: Any = None
    trials: int = 1
    seed: int = 0
    checkpoints: int = 10
    preset: Any = "default"
    out: str = "runs"
    jobs: int = 1
    backend: str = "joblib"
    address: str | None = None
    env_options: dict[str, Any] = field(default_factory=dict)
    agent_options: dict[str, Any] = field(default_factory=dict)
    shared_options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("trials", self.trials, 1, MAX_TRIALS)
        whole_number("seed", self.seed, 0, 2**64)
        whole_number("checkpoints", self.checkpoints, 1, MAX_EPISODES)
        whole_number("jobs", self.jobs, 1, 4096)
        if self.backend not in BACKENDS:
            raise unknown("backend", self.backend, BACKENDS)
        if self.address is not None and self.backend != "ray":
            raise InputError(f"address is {self.address!r}, which only Ray uses: add --backend ray")
        for name in ("env", "agent", "preset"):
            for value in _values(name, getattr(self, name)):
                _require(name, value, str, "a name, or a list of names")
        _require("out", self.out, str, "a folder's path")
        _require("env_options", self.env_options, dict, "a table")
        _require("agent_options", self.agent_options, dict, "a table for each agent")
        for name, table in self.agent_options.items():
            _require(f"agent_options.{name}", table, dict, "a table [agent_options.AGENT] for it")

    def expand(self) -> list[Trial]:
        """Every trial, checked, and ordered so that an unfinished sweep is still balanced."""
        setups = {setup.folder: setup for setup in self._setups()}
        if len(setups) * self.trials > MAX_TRIALS:
            raise InputError(
                f"the sweep has {len(setups) * self.trials:,} trials: use at most {MAX_TRIALS:,}"
            )
        return [Trial(s, self.seed, n) for n in range(self.trials) for s in setups.values()]

    def _setups(self) -> Iterator[Setup]:
        agents = [(name, *self._agent(name)) for name in _values("agent", self.agent)]
        accepted = {key for _, agent, _ in agents for key in option_names(agent_class(agent)[0])}
        for key in self.shared_options.keys() - accepted:
            raise unknown("agent option", key, sorted(accepted))
        for env, env_options, preset in itertools.product(
            map(short_name, _values("env", self.env)),
            _crossed(self.env_options),
            _values("preset", self.preset),
        ):
            if preset not in PRESETS:
                raise unknown("preset", preset, PRESETS)
            unwrapped = make_env(env, env_options).unwrapped
            task = unwrapped.scorer.task
            preset_options = paper_options(env) if preset == "paper" else {}
            for name, agent, table in agents:
                known = option_names(agent_class(agent)[0])
                base, shared = (
                    {key: value for key, value in options.items() if key in known}
                    for options in (preset_options, self.shared_options)
                )
                for chosen in _crossed(table | shared):
                    try_call(agent, functools.partial(make_agent, agent, task, 0), base | chosen)
                    is_renamed = name != agent and not _varies(table | shared)
                    label = _label(name, preset if base else "", {} if is_renamed else chosen)
                    yield from self._lengths(env, env_options, agent, base | chosen, label)

    def _agent(self, name: str) -> tuple[str, dict[str, Any]]:
        """A table with the key `agent` gives that agent a name of the user's."""
        table = dict(self.agent_options.get(name, {}))
        return table.pop("agent", name), table

    def _lengths(
        self, env: str, env_options: Any, agent: str, options: dict[str, Any], label: str
    ) -> Iterator[Setup]:
        usual = systems.load(env).episodes if env in systems.ENV_IDS else _OWN_SYSTEM_EPISODES
        files = {"env": source_file(env), "agent": source_file(agent)}
        code = {role: digest(file.read_bytes()) for role, file in files.items() if file}
        for value in _values("episodes", usual if self.episodes is None else self.episodes):
            episodes = whole_number("episodes", value, 1, MAX_EPISODES)
            marks = checkpoints(episodes, self.checkpoints)
            yield Setup(
                _absolute(env), env_options, _absolute(agent), options, label, episodes, marks, code
            )


def checkpoints(episodes: int, count: int) -> list[int]:
    """Up to `count` episodes to score at, evenly spaced on a log axis and ending at the last."""
    if count >= episodes:
        return list(range(1, episodes + 1))
    marks = np.geomspace(episodes, max(1, episodes / 25), count)
    return sorted({round(mark) for mark in marks.tolist()})


def read_sweep(path: str) -> dict[str, Any]:
    """The settings in a TOML file, whichever editor saved it."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path") from None
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is over {_MAX_FILE_BYTES:,} bytes: give a sweep's TOML file")
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        settings = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line} is not UTF-8: save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        hint = " (put a Windows path in single quotes)" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}: correct it{hint}") from None
    if not settings:
        raise InputError(f'{path} has no settings: add some, such as agent = "task_driven"')
    known = [f.name for f in dataclasses.fields(Sweep) if f.name != "shared_options"]
    for key in settings.keys() - known:
        raise unknown(f"key in {path}:", key, known)
    tables = settings.get("agent_options", {})
    if isinstance(tables, dict):
        listed = _values("agent", settings.get("agent", list(tables) or Sweep.agent))
        settings["agent"] = listed
        for name in (name for name in tables if name not in listed):
            raise unknown(f"agent in [agent_options] of {path}:", name, map(str, listed))
    return settings


def _require(name: str, value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind) or value == "":
        raise InputError(f"{name} is {brief(value)}: give {wanted}")


def _values(name: str, value: Any) -> list[Any]:
    """The values to cross: those of a list, unless the list is one matrix."""
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{name} is an empty list: give at least one value")
    is_matrix = isinstance(value[0], list) and not any(isinstance(v, list) for v in value[0])
    return [value] if name in _MATRIX_OPTIONS and is_matrix else value


def _crossed(table: dict[str, Any]) -> list[dict[str, Any]]:
    choices = [
        [one for v in _values(key, value) for one in (_crossed(v) if isinstance(v, dict) else [v])]
        for key, value in table.items()
    ]
    if (count := math.prod(map(len, choices))) > _MAX_SETUPS:
        raise InputError(f"the options cross to {count:,} settings: use at most {_MAX_SETUPS:,}")
    return [dict(zip(table, values, strict=True)) for values in itertools.product(*choices)]


def _varies(table: dict[str, Any]) -> bool:
    return len(_crossed(table)) > 1


def _label(name: str, preset: str, options: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return ",".join(f"{key}={shown(inner)}" for key, inner in sorted(value.items()))
        return "matrix" if isinstance(value, list) else str(value)

    file = source_file(name)
    name = name.rpartition(":")[2] if file else name
    return " ".join(
        filter(None, [name, preset, *(f"{k}={shown(v)}" for k, v in sorted(options.items()))])
    )


def _absolute(reference: str) -> str:
    file = source_file(reference)
    return reference if file is None else f"{file.resolve()}:{reference.rpartition(':')[2]}"
