"""A task's runs, from whatever a user gives as logs."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agents.offline.reader_options import reader_options
from gym_taskexp.checks import InputError
from gym_taskexp.logs.usual_columns import read_for_model
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_ROUNDING = 1e-5  # of a sample time that the reader gives to six digits
_SAMPLE_TIME_TOLERANCE = 0.03
_COMPARED_ROWS = 100
_FOR_TABLES_ONLY = {
    "sample_time": "resamples",
    "until": "moves the rows of",
    "time_unit": "converts",
    "max_gap": "splits",
}


class TaskLogs(NamedTuple):
    """The runs to fit and to hold out, the files of the first, and what the reader repaired."""

    runs: list[Trajectory]
    held_out: list[Trajectory]
    paths: list[str]
    notes: list[str]


def read_task_logs(task: Task, logs: Any, held_out: Any, options: Mapping[str, Any]) -> TaskLogs:
    """Read paths, frames or trajectories, and check that they fit the task and each other.

    `options` are those of `read_logs`, with the task's names as the default columns.
    """
    options = reader_options(task, options)
    to_fit = _as_list(logs)
    to_hold_out = _as_list(held_out)
    _refuse_shared_logs(to_fit, to_hold_out)
    notes: list[str] = []
    runs = _read(task, to_fit, options, notes, prefix="")
    held_out_runs = _read(task, to_hold_out, options, notes, prefix="held-out ")
    _refuse_shared_runs(runs, held_out_runs)
    if not task.dynamics.is_continuous:
        _require_one_sample_time(runs, "the runs have different sample times")
        _require_one_sample_time(runs + held_out_runs, "the held-out runs have another sample time")
    paths = [os.fspath(log) for log in to_fit if _is_path(log)]
    return TaskLogs(runs, held_out_runs, paths, notes)


def _as_list(logs: Any) -> list[Any]:
    is_one = isinstance(logs, str | bytes | np.ndarray) or hasattr(logs, "columns")
    return [logs] if is_one or not hasattr(logs, "__iter__") else list(logs)


def _is_path(log: Any) -> bool:
    return isinstance(log, str | os.PathLike)


def _read(
    task: Task, logs: list[Any], options: Mapping[str, Any], notes: list[str], prefix: str
) -> list[Trajectory]:
    """`prefix` marks the names that are made up for trajectories and frames."""
    runs = [
        log if log.source else replace(log, source=f"{prefix}run {number}")
        for number, log in enumerate(logs)
        if isinstance(log, Trajectory)
    ]
    for name, effect in _FOR_TABLES_ONLY.items():
        if runs and options.get(name):
            raise InputError(f"{name} {effect} files and frames only: give those, or leave it out")
    if tables := [log for log in logs if not isinstance(log, Trajectory)]:
        for run in read_for_model(tables, task.dynamics.sample_time, notes, options):
            is_frame = run.source.startswith("frame ")
            runs.append(replace(run, source=prefix + run.source) if is_frame else run)
    for run in runs:
        task.check_fits(run)
    return [_with_sample_time(run, task.dynamics.sample_time) for run in runs if len(run)]


def _with_sample_time(run: Trajectory, modelled: float | None) -> Trajectory:
    """A run has the model's sample time unless it shows another."""
    if modelled is None or run.times is not None:
        return run
    is_same = math.isclose(run.sample_time or modelled, modelled, rel_tol=_ROUNDING)
    return replace(run, sample_time=modelled) if is_same else run


def _refuse_shared_logs(to_fit: Sequence[Any], to_hold_out: Sequence[Any]) -> None:
    def identity(log: Any) -> str | int:
        return os.path.realpath(log) if _is_path(log) else id(log)

    held_out = set(map(identity, to_hold_out))
    for log in to_fit:
        if identity(log) in held_out:
            raise _used_twice(log if _is_path(log) else "a log")


def _refuse_shared_runs(runs: Sequence[Trajectory], held_out: Sequence[Trajectory]) -> None:
    """The same run may come by two ways, as a file and within its folder."""

    def identity(run: Trajectory) -> tuple[str, bytes, bytes]:
        opening = slice(_COMPARED_ROWS)
        return run.source, run.states[opening].tobytes(), run.inputs[opening].tobytes()

    identities = set(map(identity, held_out))
    for run in runs:
        if identities and identity(run) in identities:
            raise _used_twice(run.source)


def _used_twice(name: Any) -> InputError:
    return InputError(f"{name} is both fitted and held out: give it only once")


def _require_one_sample_time(runs: Sequence[Trajectory], fault: str) -> None:
    times = [run.sample_time for run in runs if run.sample_time]
    if times and not math.isclose(min(times), max(times), rel_tol=_SAMPLE_TIME_TOLERANCE):
        raise InputError(
            f"{fault} ({min(times):.3g} against {max(times):.3g}): "
            f"resample with --sample-time {max(times):.3g}"
        )
