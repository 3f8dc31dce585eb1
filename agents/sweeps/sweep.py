"""A sweep, and the trials that it stands for."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.base import MAX_EPISODES
from agents.lookup.environments import check_env_option, make_env, short_name, try_call
from agents.lookup.references import Codes, absolute, code_of, pinned
from agents.lookup.sources import source_file, source_of
from agents.planning import make_planner
from agents.registry import AGENTS, agent_class, make_agent, option_names
from agents.storage.settings import Setup, Trial, plain, shown
from agents.sweeps.options import choices, count, crossed, require_savable
from agents.sweeps.presets import PRESETS, paper_options
from gym_taskexp import systems
from gym_taskexp.checks import InputError, brief, unknown, whole_number

BACKENDS = ("joblib", "ray")
MAX_TRIALS = 1_000_000
_OWN_SYSTEM_EPISODES = 50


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
            for value in choices(name, getattr(self, name)):
                _require(name, value, str, "a name, or a list of names")
        _require("out", self.out, str, "a folder's path")
        _require("env_options", self.env_options, dict, "a table")
        _require("agent_options", self.agent_options, dict, "a table for each agent")
        for name, table in self.agent_options.items():
            _require(f"agent_options.{name}", table, dict, "a table [agent_options.AGENT] for it")
            _require(f"agent_options.{name}.agent", table.get("agent", name), str, "a name")
        for table in (self.env_options, self.agent_options, self.shared_options):
            require_savable("options", table)
        for preset in self._presets():
            if preset not in PRESETS:
                raise unknown("preset", preset, PRESETS)
        if self.episodes is not None:
            for episodes in choices("episodes", self.episodes):
                whole_number("episodes", episodes, 1, MAX_EPISODES)

    @functools.cached_property
    def codes(self) -> Codes:
        """The user's code, read once, so that an edit in mid-sweep changes no trial."""
        references = [*self._envs(), *(agent for _, agent, _ in self._agents())]
        found = {source_of(absolute(reference)): code_of(reference) for reference in references}
        return {source: code for source, code in found.items() if code}

    def expand(self) -> list[Trial]:
        """Every trial, checked, and ordered so that an unfinished sweep is still balanced."""
        self._check_unbuilt()
        setups: dict[Path, Setup] = {}
        with pinned(self.codes):
            for setup in self._setups():
                first = setups.setdefault(setup.folder, setup)
                for one, other in ((first.env, setup.env), (first.agent, setup.agent)):
                    if one != other:
                        raise InputError(
                            f"{one} and {other} have one name and the same code, so their "
                            "results could not be told apart: rename one of the files"
                        )
        return [Trial(s, self.seed, n) for n in range(self.trials) for s in setups.values()]

    def refusals(self) -> dict[Setup, str]:
        """The setups that `expand` left out, and why. A plain sweep is refused whole instead."""
        return {}

    def _check_unbuilt(self) -> None:
        """All that can be refused before an env or an agent is built."""
        agents, shared = self._agents(), self.shared_options
        envs = len(self._envs()) * count(self.env_options)
        each = self.trials * envs * len(self._presets()) * len(self._lengths())
        # Which agent has which option takes an import, perhaps of torch, so a bound comes first.
        least = sum(
            count({k: v for k, v in table.items() if k not in shared}) for *_, table in agents
        )
        widest = max((count({key: value}) for key, value in shared.items()), default=1)
        if len(agents) == 1:
            least, widest = count(agents[0][2] | shared), 1
        _require_few_trials(each * (least + widest - 1))
        for env in self._envs():
            for key, value in self.env_options.items():
                for one in choices(key, value):
                    check_env_option(env, key, one)
        accepted = {key for _, agent, _ in agents for key in _option_names(agent)}
        for key in shared.keys() - accepted:
            raise unknown("agent option", key, sorted(accepted))
        tables = [(agent, table | _taken_by(agent, shared)) for _, agent, table in agents]
        _require_few_trials(each * sum(count(table) for _, table in tables))
        for agent, table in tables:
            if agent in AGENTS and "planner" in table:
                for options in crossed({"planner": table["planner"]}):
                    make_planner(options["planner"])

    def _setups(self) -> Iterator[Setup]:
        for env, env_options, preset in itertools.product(
            self._envs(), crossed(self.env_options), self._presets()
        ):
            preset_options = paper_options(env) if preset == "paper" else {}
            task = make_env(env, env_options).unwrapped.scorer.task
            for name, agent, own in self._agents():
                base = _taken_by(agent, preset_options)
                table = own | _taken_by(agent, self.shared_options)
                is_renamed = name != agent and _is_one_setting(table)
                for chosen in crossed(table):
                    try_call(agent, functools.partial(make_agent, agent, task, 0), base | chosen)
                    label = label_of(name, preset if base else "", {} if is_renamed else chosen)
                    yield from self._of_each_length(env, env_options, agent, base | chosen, label)

    def _of_each_length(
        self, env: str, env_options: Any, agent: str, options: dict[str, Any], label: str
    ) -> Iterator[Setup]:
        usual = self._usual(env)
        env, agent = absolute(env), absolute(agent)
        sources = {"env": source_of(env), "agent": source_of(agent)}
        code = {role: self.codes[s].digest for role, s in sources.items() if s in self.codes}
        for episodes in (length or usual for length in self._lengths()):
            marks = checkpoints(episodes, self.checkpoints)
            yield Setup(env, env_options, agent, options, label, episodes, marks, code)

    def _usual(self, env: str) -> int:
        return systems.load(env).episodes if env in systems.ENV_IDS else _OWN_SYSTEM_EPISODES

    def _envs(self) -> list[str]:
        return list(dict.fromkeys(map(short_name, choices("env", self.env))))

    def _agents(self) -> list[tuple[str, str, dict[str, Any]]]:
        """Names, agents and options. A table with the key `agent` names an agent anew."""
        tables = {n: dict(self.agent_options.get(n, {})) for n in choices("agent", self.agent)}
        return [(name, table.pop("agent", name), table) for name, table in tables.items()]

    def _presets(self) -> list[str]:
        return list(dict.fromkeys(choices("preset", self.preset)))

    def _lengths(self) -> list[int | None]:
        return list(dict.fromkeys(choices("episodes", self.episodes)))


def checkpoints(episodes: int, count: int) -> list[int]:
    """Up to `count` episodes to score at, evenly spaced on a log axis and ending at the last."""
    if count >= episodes:
        return list(range(1, episodes + 1))
    marks = np.geomspace(episodes, max(1, episodes / 25), count)
    return sorted({round(mark) for mark in marks.tolist()})


def _require(name: str, value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind) or value == "":
        raise InputError(f"{name} is {brief(value)}: give {wanted}")


def _require_few_trials(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise InputError(f"the sweep has {trials:,} trials or more: use at most {MAX_TRIALS:,}")


def _option_names(agent: str) -> list[str]:
    return option_names(agent_class(agent)[0])


def _taken_by(agent: str, options: dict[str, Any]) -> dict[str, Any]:
    known = _option_names(agent) if options else []
    return {key: value for key, value in options.items() if key in known}


def _is_one_setting(table: dict[str, Any]) -> bool:
    return len({repr(plain(options)) for options in crossed(table)}) == 1


def label_of(name: str, preset: str, options: dict[str, Any]) -> str:
    name = name.rpartition(":")[2] if source_file(name) else name
    settings = [f"{key}={shown(value)}" for key, value in plain(options).items()]
    return " ".join(filter(None, [name, preset, *settings]))
