"""The benchmark: every agent on every system, as one sweep with fixed settings."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agents.lookup.environments import make_env
from agents.registry import AGENTS
from agents.running.progress import Progress, unwatched
from agents.storage.settings import Setup
from agents.sweeps.entrants import Entrant
from agents.sweeps.runner import run_sweep
from agents.sweeps.sweep import Sweep, check_agent_builds, default_episodes
from gym_taskexp.checks import InputError, unknown
from gym_taskexp.systems import ENV_IDS
from gym_taskexp.task import Task

if TYPE_CHECKING:
    from agents.reports.scoreboard import Scoreboard

FOLDER = "benchmark"
TRIALS = 20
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
        cls,
        agents: Names = (),
        only: Names | None = None,
        envs: Names | None = None,
        **sweep_settings: Any,
    ) -> Benchmark:
        """The first three arguments are those of `run_benchmark`."""
        built_in = _as_list(ENTRANTS if only is None else only)
        for name in built_in:
            if name not in ENTRANTS:
                raise unknown("built-in agent", name, ENTRANTS)
        users_agents = _as_list(agents)
        for name in users_agents:
            if name in ENTRANTS:
                raise InputError(
                    f"{name} is built in, and --agent adds your own: "
                    f"to run fewer, use --only {name}"
                )
        return cls(
            env=_as_list(ENV_IDS if envs is None else envs),
            agent=[_BASELINE, *users_agents, *built_in],
            agent_options=_VARIANTS,
            checkpoints=_CHECKPOINTS,
            **sweep_settings,
        )

    def refusals(self) -> dict[Setup, str]:
        return {setup: refusal for setup, refusal in self._cells.items() if refusal is not None}

    def _setups(self) -> Iterator[Setup]:
        return (setup for setup, refusal in self._cells.items() if refusal is None)

    @functools.cached_property
    def _cells(self) -> dict[Setup, str | None]:
        """Each agent on each system, with the reason why it cannot run there, if there is one."""
        tasks = {env: make_env(env, {}).unwrapped.scorer.task for env in self._envs()}
        cells: dict[Setup, str | None] = {}
        for entrant in self._entrants():
            row = dict(self._cell(entrant, env, task) for env, task in tasks.items())
            refusals = list(row.values())
            if None not in refusals and entrant.name not in ENTRANTS:
                systems = ", ".join(tasks)
                raise InputError(f"{entrant.name} runs on none of {systems}: {refusals[0]}")
            cells |= row
        return cells

    def _cell(self, entrant: Entrant, env: str, task: Task) -> tuple[Setup, str | None]:
        [(label, options)] = entrant.labelled_settings()
        options |= entrant.accepted({"total_episodes": default_episodes(env)})
        [setup] = self._setups_by_length(env, {}, entrant.agent, options, label)
        try:
            check_agent_builds(entrant.name, entrant.agent, task, options)
        except InputError as error:
            return setup, str(error)
        return setup, None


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

    Args:
        agents: Your own agents, as "file.py:Class" or "module:Class".
        only: The built-in agents to run; by default all. The baseline `gaussian` always runs.
        envs: The systems, by name, id or "file.py:name"; by default all that are built in.
        trials: Trials of each agent on each system.
        seed: The seed that all trials derive theirs from.
        out: The folder of runs. It also gets table.md, table.csv and figure.png.
        jobs: The most workers to run trials on, up to 1,024.
        backend: "joblib" or "ray".
        address: A Ray cluster to join, in place of a local one.
        run: False to run nothing, and report what is finished.
        progress: Called with the episodes played so far, their total, and a note.

    Returns:
        The results. They print as table.md, and have the `rows` of table.csv as dicts,
        `figure()`, and `failures`, with a line for each trial that has just failed.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     board = run_benchmark(only="gaussian", envs="drone", trials=2, out=folder)
        >>> [(row["system"], row["agent"], row["trials"]) for row in board.rows]
        [('drone', 'gaussian', 2)]
    """
    # This loads Matplotlib, which `taskexp --help` should not.
    from agents.reports.scoreboard import check_folder, write_scoreboard

    benchmark = Benchmark.of(
        agents,
        only,
        envs,
        trials=trials,
        seed=seed,
        out=os.fspath(out),
        jobs=jobs,
        backend=backend,
        address=address,
    )
    check_folder(Path(out))
    failures = run_sweep(benchmark, progress).failures if run else []
    return write_scoreboard(Path(out), _BASELINE, failures)


def _as_list(names: Names) -> list[str]:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [names]
