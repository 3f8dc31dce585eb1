"""What to ask of the reader, so that its trajectories suit a task."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress
from typing import Any

from gym_taskexp.checks import InputError, brief, unknown
from gym_taskexp.logs.arguments import as_list
from gym_taskexp.task import Task

_OPTIONS = (
    *("states", "outputs", "inputs", "exogenous", "until", "episode"),
    *("time", "time_unit", "sample_time", "max_gap", "encoding", "decimal"),
)


def reader_options(task: Task, options: Mapping[str, Any]) -> dict[str, Any]:
    """A user's `options`, with the task's names as the default columns, and all that it implies."""
    for name in options.keys() - set(_OPTIONS):
        raise unknown("option", name, _OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    if "states" in given and "outputs" in given:
        raise InputError("both states and outputs are given: they are one option, so give one")
    states = given.pop("outputs", task.output_names)
    inputs = given.get("inputs", task.input_names)
    signals = _signal_columns(task, given.get("exogenous", {}))

    # The reader knows an input by its column, and a signal by its name.
    known_as = dict(zip(task.input_names, as_list(inputs), strict=False))
    known_as |= {name: name for name in signals}
    interpolated = compress((*task.input_names, *task.exogenous_names), task.is_interpolated)
    until = as_list(given.get("until", ()))
    return {
        "states": states,
        "inputs": inputs,
        **given,
        "exogenous": signals,
        "interpolate": [known_as[name] for name in interpolated if name in known_as],
        "until": [known_as.get(name, name) if isinstance(name, str) else name for name in until],
        # A filter runs on through a gap, where least squares needs the run split.
        "keep_missing": not task.dynamics.is_regression,
        "keep_times": task.dynamics.is_continuous and "sample_time" not in given,
    }


def _signal_columns(task: Task, given: Any) -> dict[str, Any]:
    """The column of each signal that the model reads, and of any other that is `given` one."""
    if not isinstance(given, Mapping):
        given = _by_name(task, as_list(given))
    for name in given.keys() - set(task.exogenous_names):
        if not task.exogenous_names:
            raise InputError(f"the task has no signal {brief(name)}: give it Task(exogenous=...)")
        raise unknown("exogenous signal", name, task.exogenous_names)
    return {name: name for name in task.dynamics.signals_read} | dict(given)


def _by_name(task: Task, columns: list[Any]) -> dict[str, Any]:
    """A list has signals' names, or else a column for each signal, or for each that is read."""
    if all(column in task.exogenous_names for column in columns):
        return {column: column for column in columns}
    for names in (task.exogenous_names, task.dynamics.signals_read):
        if len(names) == len(columns):
            return dict(zip(names, columns, strict=True))
    raise InputError(
        f"exogenous is {brief(columns)}, and the task's signals are "
        f"{brief(list(task.exogenous_names))}: give {{name: column}} for those that the model reads"
    )
