"""Reads the logs that the command line names."""

from __future__ import annotations

import math
import re
from argparse import Namespace
from pathlib import Path

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_logs
from gym_taskexp.logs.reader import checked_encoding
from gym_taskexp.logs.sources import header_names
from gym_taskexp.logs.tables import Request, Role, fold
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# Columns with these names are used unasked: ignoring them would pool what must stay apart.
_USUAL_NAMES = {"time": r"(t|times?|timestamp|timems)([(\[].*)?", "episode": "episode|run"}


def read_runs(
    task: Task, arguments: Namespace, held_out: list[str]
) -> tuple[list[Trajectory], list[Trajectory]]:
    """The runs to fit, and those in the files `held_out`."""
    fitted, checked = (_read(task, arguments, paths) for paths in (arguments.logs, held_out))
    if shared := {run.source for run in fitted} & {run.source for run in checked}:
        raise InputError(f"{min(shared)} is both fitted and held out: give it only once")
    times = sorted({run.sample_time for run in (*fitted, *checked) if run.sample_time})
    if times and not math.isclose(times[0], times[-1], rel_tol=0.03):
        raise InputError(
            f"the held-out runs have another sample time ({times[0]:.3g} against "
            f"{times[-1]:.3g}): resample with --sample-time {times[-1]:.3g}"
        )
    return fitted, checked


def _read(task: Task, arguments: Namespace, paths: list[str]) -> list[Trajectory]:
    if not paths:
        return []
    states, inputs = arguments.states or task.state_names, arguments.inputs or task.input_names
    taken = [*states, *inputs, arguments.time, arguments.episode]
    signals: list[tuple[Role, str]] = [("states", key) for key in (*states, *inputs)]
    request = Request(signals, checked_encoding(arguments.encoding), arguments.decimal)
    spare = [
        name
        for name in header_names(map(Path, paths), request)
        if fold(name) not in {fold(key) for key in taken if key}
    ]
    settings = {name: getattr(arguments, name) for name in ("sample_time", "encoding", "decimal")}
    for role, pattern in _USUAL_NAMES.items():
        usual = (name for name in spare if re.fullmatch(pattern, fold(name)))
        settings[role] = getattr(arguments, role) or next(usual, None)
    runs = read_logs(paths, states, inputs, **settings)
    for run in runs:
        task.check_fits(run)
    return runs
