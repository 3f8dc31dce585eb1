"""Reads the logs that the command line names."""

from __future__ import annotations

import math
from argparse import Namespace

from gym_taskexp.checks import InputError
from gym_taskexp.logs import read_with_usual_columns
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory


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
    flags = ("time", "episode", "sample_time", "encoding", "decimal")
    options = {name: getattr(arguments, name) for name in flags}
    runs = read_with_usual_columns(paths, states, inputs, **options)
    for run in runs:
        task.check_fits(run)
    return runs
