"""A sweep's settings, and the trials that they stand for.

A sweep crosses envs, agents, their options, presets and episode counts. Each combination is a
`Setup`, which is run `trials` times.
"""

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
from agents.lookup.sources import source_of
from agents.planning import make_planner
from agents.registry import AGENTS, make_agent
from agents.running.progress import counted
from agents.storage.settings import Setup, Trial
from agents.sweeps.entrants import Entrant
from agents.sweeps.limits import MAX_CHECKPOINTS, MAX_JOBS, MAX_SEED, MAX_TRIALS
from agents.sweeps.options import Options, choices, count_settings, crossed, require_savable
from agents.sweeps.presets import PRESETS, paper_options
from gym_taskexp import systems
from gym_taskexp.checks import InputError, brief, unknown, whole_number
from gym_taskexp.task import Task

BACKENDS = ("joblib", "ray")
_USER_SYSTEM_EPISODES = 50
_LAST_OVER_FIRST_CHECKPOINT = 25


@dataclass(frozen=True)
class Sweep:
    """The fields are the keys of a sweep file, but for `shared_options`, from `--agent-option`.

    `env`, `agent`, `episodes` and `preset` each hold one value or a list.
    """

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
    env_options: Options = field(default_factory=dict)
    agent_options: dict[str, Options] = field(default_factory=dict)
    shared_options: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("trials", self.trials, 1, MAX_TRIALS)
        whole_number("seed", self.seed, 0, MAX_SEED)
        whole_number("checkpoints", self.checkpoints, 1, MAX_CHECKPOINTS)
        whole_number("jobs", self.jobs, 1, MAX_JOBS)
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
        for preset in self._distinct("preset"):
            if preset not in PRESETS:
                raise unknown("preset", preset, PRESETS)
        if self.episodes is not None:
            for episodes in choices("episodes", self.episodes):
                whole_number("episodes", episodes, 1, MAX_EPISODES)

    @functools.cached_property
    def codes(self) -> Codes:
        """The user's code, read once, so that an edit in mid-sweep changes no trial."""
        references = self._envs() + [entrant.agent for entrant in self._entrants()]
        codes = {source_of(absolute(reference)): code_of(reference) for reference in references}
        return {source: code for source, code in codes.items() if code}

    def expand(self) -> list[Trial]:
        """Every trial, checked, and ordered so that an unfinished sweep is still balanced."""
        self._check_trial_count(self._fewest_agent_settings())
        self._check_env_options()
        self._check_agent_options()
        setups: dict[Path, Setup] = {}
        with pinned(self.codes):
            for setup in self._setups():
                earlier = setups.setdefault(setup.folder, setup)
                _require_same_file(earlier.env, setup.env)
                _require_same_file(earlier.agent, setup.agent)
        numbered = itertools.product(range(self.trials), setups.values())
        return [Trial(setup, self.seed, number) for number, setup in numbered]

    def refusals(self) -> dict[Setup, str]:
        """The setups that `expand` left out, and why. A plain sweep is refused whole instead."""
        return {}

    def _setups(self) -> Iterator[Setup]:
        """Each env and agent is built once here, so that a bad option stops the sweep early."""
        variants = itertools.product(
            self._envs(), crossed(self.env_options), self._distinct("preset")
        )
        for env, env_options, preset in counted(list(variants), "checking the envs"):
            preset_options = paper_options(env) if preset == "paper" else {}
            task = make_env(env, env_options).unwrapped.scorer.task
            for entrant in self._entrants():
                from_preset = entrant.accepted(preset_options)
                entrant = entrant.with_shared(self.shared_options)
                for label, setting in entrant.labelled_settings(preset if from_preset else ""):
                    options = from_preset | setting
                    check_agent_builds(entrant.agent, entrant.agent, task, options)
                    yield from self._setups_by_length(
                        env, env_options, entrant.agent, options, label
                    )

    def _setups_by_length(
        self, env: str, env_options: Options, agent: str, agent_options: Options, label: str
    ) -> Iterator[Setup]:
        references = {"env": absolute(env), "agent": absolute(agent)}
        digests = {
            role: self.codes[source_of(reference)].digest
            for role, reference in references.items()
            if source_of(reference) in self.codes
        }
        for requested in self._distinct("episodes"):
            episodes = requested or default_episodes(env)
            yield Setup(
                env=references["env"],
                env_options=env_options,
                agent=references["agent"],
                agent_options=agent_options,
                label=label,
                episodes=episodes,
                checkpoints=checkpoints(episodes, self.checkpoints),
                code=digests,
            )

    def _fewest_agent_settings(self) -> int:
        """A lower bound that needs no import. Learning an agent's options may import torch."""
        entrants = self._entrants()
        shared = self.shared_options
        if len(entrants) == 1:
            return count_settings(entrants[0].options | shared)
        unshared = 0
        for entrant in entrants:
            options = {key: value for key, value in entrant.options.items() if key not in shared}
            unshared += count_settings(options)
        # Each shared option must be taken by some agent, which then has that many settings.
        widest = max((count_settings({key: value}) for key, value in shared.items()), default=1)
        return unshared + widest - 1

    def _check_trial_count(self, agent_settings: int) -> None:
        env_settings = len(self._envs()) * count_settings(self.env_options)
        schedules = len(self._distinct("preset")) * len(self._distinct("episodes"))
        trials = self.trials * env_settings * agent_settings * schedules
        if trials > MAX_TRIALS:
            raise InputError(f"the sweep has {trials:,} trials or more: use at most {MAX_TRIALS:,}")

    def _check_env_options(self) -> None:
        for env, (key, value) in itertools.product(self._envs(), self.env_options.items()):
            for choice in choices(key, value):
                check_env_option(env, key, choice)

    def _check_agent_options(self) -> None:
        accepted = {name for entrant in self._entrants() for name in entrant.option_names()}
        for name in self.shared_options:
            if name not in accepted:
                raise unknown("agent option", name, sorted(accepted))
        entrants = [entrant.with_shared(self.shared_options) for entrant in self._entrants()]
        self._check_trial_count(sum(count_settings(entrant.options) for entrant in entrants))
        for entrant in entrants:
            if entrant.agent in AGENTS and "planner" in entrant.options:
                for setting in crossed({"planner": entrant.options["planner"]}):
                    make_planner(setting["planner"])

    def _envs(self) -> list[str]:
        return list(dict.fromkeys(map(short_name, choices("env", self.env))))

    def _entrants(self) -> list[Entrant]:
        entrants = []
        for name in self._distinct("agent"):
            options = dict(self.agent_options.get(name, {}))
            agent = options.pop("agent", name)  # this key makes `name` a name of the user's own
            entrants.append(Entrant(name, agent, options))
        return entrants

    def _distinct(self, field_name: str) -> list[Any]:
        return list(dict.fromkeys(choices(field_name, getattr(self, field_name))))


def checkpoints(episodes: int, count: int) -> list[int]:
    """Up to `count` episodes to score at, evenly spaced on a log axis and ending at the last."""
    if count >= episodes:
        return list(range(1, episodes + 1))
    first = max(1, episodes / _LAST_OVER_FIRST_CHECKPOINT)
    spaced = np.geomspace(episodes, first, count)  # from the last, which a count of 1 must give
    return sorted({round(episode) for episode in spaced.tolist()})


def default_episodes(env: str) -> int:
    return systems.load(env).episodes if env in systems.ENV_IDS else _USER_SYSTEM_EPISODES


def check_agent_builds(name: str, agent: str, task: Task, options: Options) -> None:
    """Raise whatever the agent's constructor does, as one line about `name`."""
    try_call(name, functools.partial(make_agent, agent, task, 0), options)


def _require(name: str, value: Any, kind: type, wanted: str) -> None:
    if not isinstance(value, kind) or value == "":
        raise InputError(f"{name} is {brief(value)}: give {wanted}")


def _require_same_file(reference: str, other: str) -> None:
    if reference != other:
        raise InputError(
            f"{reference} and {other} have one name and the same code, so their "
            "results could not be told apart: rename one of the files"
        )
