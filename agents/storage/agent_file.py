"""The file of a saved agent: one .npz archive, with no pickle.

    header            JSON: the agent's class, options, seed and counts, and the task's sizes
    memory.NAME       the agent's `memory`
    checksums         JSON: a checksum of each field of the header, and of each other array

The other arrays are the posterior's, and those of `stored_runs` and `model_identity`. Earlier
releases wrote no `checksums`.

A file has format 2 only if a reader of format 1 would misread it: if its runs have their own time
stamps, or its task has exogenous signals, `interpolate` or a `nominal_input`.
"""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from agents.storage.formats import archive_bytes, json_as_array, json_member, parse_archive
from agents.storage.stored_runs import RunEntry, check_run_arrays, read_runs, run_arrays
from gym_taskexp.checks import Array
from gym_taskexp.stored_fields import CHECKSUMS, Fields, checksums_of
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

FORMAT_VERSION = 2
_NEW_IN_FORMAT_2 = ("exogenous", "interpolate", "nominal_input")  # in the summary of a task
MEMORY_PREFIX = "memory."


@dataclass(frozen=True)
class Header:
    """What a file says of its agent.

    Attributes:
        class_name: The name of the agent's class. It is compared, and never imported.
        options: The constructor's keywords that JSON can hold.
        object_options: The names of its other keywords, which must be passed again.
        task: As `task_summary` gives it.
        seed: The agent's seed.
        episodes: How many it has played.
        transitions: How many steps its posterior has learned from.
    """

    class_name: str
    options: dict[str, Any]
    object_options: list[str]
    task: dict[str, Any]
    seed: int
    episodes: int
    transitions: int


@dataclass(frozen=True)
class AgentFile:
    """A file that has passed every check that needs no task."""

    header: Header
    run_entries: list[RunEntry]
    arrays: Fields

    @property
    def has_checksums(self) -> bool:
        return CHECKSUMS in self.arrays

    @property
    def memory(self) -> dict[str, Array]:
        return {
            name.removeprefix(MEMORY_PREFIX): array
            for name, array in self.arrays.values.items()
            if name.startswith(MEMORY_PREFIX)
        }

    @cached_property
    def runs(self) -> list[Trajectory]:
        return read_runs(self.arrays, self.run_entries)


def task_summary(task: Task) -> dict[str, Any]:
    """The sizes and signals that a saved agent's data and schedule depend on."""
    summary: dict[str, Any] = {
        "state_dim": task.state_dim,
        "input_dim": task.input_dim,
        "horizon": task.horizon,
        "power": task.power,
    }
    if task.feature_names:
        summary["feature_dim"] = len(task.feature_names)
    else:
        summary["parameters"] = list(task.dynamics.parameter_names)
        summary["output_dim"] = task.output_dim
    if task.exogenous_names:
        summary["exogenous"] = list(task.exogenous_names)
    if task.is_interpolated.any():
        names = (*task.input_names, *task.exogenous_names)
        summary["interpolate"] = list(itertools.compress(names, task.is_interpolated))
    if task.nominal_input is not None:
        summary["nominal_input"] = task.limits.rest.tolist()
    return summary


def encode(header: Header, runs: list[Trajectory], other_arrays: dict[str, Array]) -> bytes:
    has_stamps = any(run.times is not None for run in runs)
    needs_format_2 = has_stamps or any(name in header.task for name in _NEW_IN_FORMAT_2)
    table = {"format_version": 2 if needs_format_2 else 1, **dataclasses.asdict(header)}
    table["class"] = table.pop("class_name")
    table["runs"] = [[len(run), run.sample_time, run.source] for run in runs]
    arrays = run_arrays(runs, *_run_widths(header.task))
    arrays |= {name: np.asarray(array) for name, array in other_arrays.items()}
    checksums = {"header": checksums_of(table), "arrays": checksums_of(arrays)}
    return archive_bytes(
        {"header": json_as_array(table), **arrays, CHECKSUMS: json_as_array(checksums)}
    )


def decode(path: Path, content: bytes) -> AgentFile:
    """Raises `DamagedFileError` or `NewerFormatError`, which name `path`."""
    arrays = parse_archive(path, content)
    table = json_member(arrays, "header")
    table.require_version(FORMAT_VERSION)
    header = Header(
        class_name=table.text("class"),
        options=table.table("options").values,
        object_options=table.texts("object_options"),
        task=_read_task_summary(table.table("task")),
        seed=table.whole_number("seed"),
        episodes=table.whole_number("episodes"),
        transitions=table.whole_number("transitions"),
    )
    runs = table.sequence("runs")
    run_entries = [RunEntry.read(runs.sequence(index)) for index in runs]
    check_run_arrays(arrays, run_entries, *_run_widths(header.task))
    if CHECKSUMS in arrays:
        checksums = json_member(arrays, CHECKSUMS)
        table.verify(checksums.table("header"))
        arrays.verify(checksums.table("arrays"))
    elif "updates" not in arrays:  # a fit by the filter has these, and least squares a factor
        arrays.finite_array("factor")
    return AgentFile(header, run_entries, arrays)


def _read_task_summary(summary: Fields) -> dict[str, Any]:
    for name in ("state_dim", "input_dim", "horizon"):
        summary.whole_number(name, low=1)
    if summary.value("power") is not None:
        summary.number("power")
    if "parameters" in summary or "output_dim" in summary:
        summary.texts("parameters")
        summary.whole_number("output_dim", low=1)
    else:
        summary.whole_number("feature_dim", low=1)
    return summary.values


def _run_widths(task: dict[str, Any]) -> tuple[int, int]:
    """The outputs and the inputs. A task with features reads its whole state."""
    return task.get("output_dim", task["state_dim"]), task["input_dim"]
