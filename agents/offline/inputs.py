"""A task's runs, from whatever a user gives as logs."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs import read_with_usual_columns
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_OPTIONS = ("states", "outputs", "inputs", "time", "episode", "sample_time", "encoding", "decimal")


def read_for(task: Task, logs: Any, **options: Any) -> tuple[list[Trajectory], list[str]]:
    """The runs in `logs`, and a line for each kind of thing that was dropped or repaired.

    `logs` are paths, frames or trajectories. `options` are those of `read_logs`, with the task's
    names as the default columns, and `outputs` as another name for `states`.
    """
    (runs,), notes = read_apart(task, [logs], options)
    return runs, notes


def read_apart(
    task: Task, groups: Sequence[Any], options: dict[str, Any]
) -> tuple[list[list[Trajectory]], list[str]]:
    """`read_for` on the logs to fit and then those to hold out, which may share no run."""
    if not isinstance(task, Task):
        raise InputError(f"task is {brief(task)}: give a Task, such as env.unwrapped.task")
    for name in options.keys() - set(_OPTIONS):
        raise unknown("option", name, _OPTIONS)
    listed = [_listed(logs) for logs in groups]
    identities = [{_identity(log): log for log in logs} for logs in listed]
    for first, second in itertools.combinations(identities, 2):
        for key in first.keys() & second.keys():
            name = first[key] if isinstance(key, str) else "a log"
            raise InputError(f"{name} is both fitted and held out: give it only once")
    notes: list[str] = []
    found = [
        _read(task, logs, dict(options), notes, prefix)
        for logs, prefix in zip(listed, ("", "held-out "), strict=False)
    ]
    _check_apart(found[0], [run for runs in found[1:] for run in runs])
    return found, notes


def paths_in(logs: Any) -> list[str]:
    return [os.fspath(log) for log in _listed(logs) if isinstance(log, str | os.PathLike)]


def _listed(logs: Any) -> list[Any]:
    is_one = isinstance(logs, str | bytes | np.ndarray) or hasattr(logs, "columns")
    return [logs] if is_one or not hasattr(logs, "__iter__") else list(logs)


def _identity(log: Any) -> str | int:
    return os.path.realpath(log) if isinstance(log, str | os.PathLike) else id(log)


def _read(
    task: Task, logs: list[Any], options: dict[str, Any], notes: list[str], prefix: str
) -> list[Trajectory]:
    states, outputs, inputs = (options.pop(name, None) for name in _OPTIONS[:3])
    if states is not None and outputs is not None:
        raise InputError("both states and outputs are given: they are one option, so give one")
    runs = [
        log if log.source else replace(log, source=f"{prefix}run {number}")
        for number, log in enumerate(logs)
        if isinstance(log, Trajectory)
    ]
    if runs and options.get("sample_time") is not None:
        raise InputError("sample_time resamples files and frames only: give those, or leave it out")
    if tables := [log for log in logs if not isinstance(log, Trajectory)]:
        read = read_with_usual_columns(
            tables,
            next(names for names in (states, outputs, task.output_names) if names is not None),
            task.input_names if inputs is None else inputs,
            notes=notes,
            keep_missing=not task.dynamics.is_regression,  # a filter runs on through a gap
            **options,
        )
        runs += [
            replace(run, source=prefix + run.source) if run.source.startswith("frame ") else run
            for run in read
        ]
    for run in runs:
        task.check_fits(run)
    step = task.dynamics.sample_time
    return [run if run.sample_time else replace(run, sample_time=step) for run in runs if len(run)]


def _check_apart(fitted: list[Trajectory], held_out: list[Trajectory]) -> None:
    def marks(runs: list[Trajectory]) -> set[tuple[str, bytes, bytes]]:
        return {
            (run.source, run.states[:100].tobytes(), run.inputs[:100].tobytes()) for run in runs
        }

    if held_out and (shared := marks(fitted) & marks(held_out)):
        raise InputError(f"{min(shared)[0]} is both fitted and held out: give it only once")
    for runs, which in ((fitted, "the runs have different sample times"), (fitted + held_out, "")):
        times = sorted({run.sample_time for run in runs if run.sample_time})
        if times and not math.isclose(times[0], times[-1], rel_tol=0.03):
            raise InputError(
                f"{which or 'the held-out runs have another sample time'} ({times[0]:.3g} against "
                f"{times[-1]:.3g}): resample with --sample-time {times[-1]:.3g}"
            )
