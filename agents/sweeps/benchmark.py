"""The benchmark: every agent on every system, as one sweep with fixed settings."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.lookup.environments import make_env, try_call
from agents.registry import AGENTS, agent_class, make_agent, option_names
from agents.running.progress import Progress, unwatched
from agents.storage.settings import Setup
from agents.sweeps.sweep import Sweep, label_of
from gym_taskexp.checks import InputError, unknown
from gym_taskexp.systems import ENV_IDS

if TYPE_CHECKING:
    from agents.reports.scoreboard import Scoreboard

FOLDER, TRIALS = "benchmark", 20
_CHECKPOINTS = 5
_BASELINE = "gaussian"
_VARIANTS = {
    "task_driven_adaptive": {
        "agent": "task_driven",
        "estimator": "adaptive",
        "synthesis": "averaged",
    }
}
ENTRANTS = (*AGENTS, *_VARIANTS)
Names = str | Iterable[str]


class Benchmark(Sweep):
    """A sweep that goes on without an agent on a system which that agent refuses."""

    @classmethod
    def of(
        cls, agents: Names = (), only: Names | None = None, envs: Names | None = None, **how: Any
    ) -> Benchmark:
        own, built_in = _listed(agents), _listed(ENTRANTS if only is None else only)
        for name in (name for name in built_in if name not in ENTRANTS):
            raise unknown("built-in agent", name, ENTRANTS)
        for name in (name for name in own if name in ENTRANTS):
            raise InputError(
                f"{name} is built in, and --agent adds your own: to run fewer, use --only {name}"
            )
        return cls(
            env=_listed(ENV_IDS if envs is None else envs),
            agent=[_BASELINE, *own, *built_in],
            agent_options=_VARIANTS,
            checkpoints=_CHECKPOINTS,
            **how,
        )

    def refusals(self) -> dict[Setup, str]:
        return {setup: reason for setup, reason in self._cells.items() if reason is not None}

    def _setups(self) -> Iterator[Setup]:
        return (setup for setup, reason in self._cells.items() if reason is None)

    @functools.cached_property
    def _cells(self) -> dict[Setup, str | None]:
        """Each setup, with the reason why it cannot run, if there is one."""
        cells: dict[Setup, str | None] = {}
        tasks = {env: make_env(env, {}).unwrapped.scorer.task for env in self._envs()}
        for name, agent, options in self._agents():
            takes_total = "total_episodes" in option_names(agent_class(agent)[0])
            reasons = []
            for env, task in tasks.items():
                given = options | ({"total_episodes": self._usual(env)} if takes_total else {})
                (setup,) = self._of_each_length(env, {}, agent, given, label_of(name, "", {}))
                try:
                    try_call(name, functools.partial(make_agent, agent, task, 0), given)
                    cells[setup] = None
                except InputError as error:
                    cells[setup] = str(error)
                    reasons.append(str(error))
            if len(reasons) == len(tasks) and name not in ENTRANTS:
                raise InputError(f"{name} runs on none of {', '.join(tasks)}: {reasons[0]}")
        return cells


def run_benchmark(
    agents: Names = (),
    *,
    only: Names | None = None,
    envs: Names | None = None,
    trials: int = TRIALS,
    seed: int = 0,
    out: str | os.PathLike[str] = FOLDER,
    jobs: int = 1,
    backend: str = "joblib",
    address: str | None = None,
    run: bool = True,
    progress: Progress = unwatched,
) -> Scoreboard:
    """Run the trials that `out` lacks, and write the table and the figure of all that it holds.

    agents: your own, as "file.py:Class" or "module:Class", beside the built-in ones.
    only, envs: fewer built-in agents, and other systems. `gaussian`, the baseline, always runs.
    run: False to run nothing, and report what is finished.
    """
    # Matplotlib loads only now, so that `import agents` stays quick.
    from agents.reports.scoreboard import check_folder, write_scoreboard
    from agents.sweeps.runner import run_sweep

    how = {"trials": trials, "seed": seed, "jobs": jobs, "backend": backend, "address": address}
    benchmark = Benchmark.of(agents, only, envs, out=os.fspath(out), **how)
    check_folder(Path(out))
    failures = run_sweep(benchmark, progress).describe_failures() if run else []
    return write_scoreboard(Path(out), _BASELINE, failures)


def _listed(names: Names) -> list[str]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
