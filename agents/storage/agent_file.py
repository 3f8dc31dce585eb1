"""The file of a saved agent: one .npz archive, with no pickle.

    header            JSON: the agent's class, options, seed and counts, and the task's sizes
    states, inputs    all runs end to end. The header has each one's length, sample time and source.
    first_steps       the step at which each run began
    memory.NAME       the agent's `memory`
    checksums         JSON: a checksum of each field of the header, and of each other array

The other arrays are the posterior's, and those of `model_identity`. Earlier releases wrote no
`checksums`, and the first wrote no `first_steps`.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.storage.formats import archive_bytes, json_as_array, json_member, parse_archive
from gym_taskexp.checks import Array
from gym_taskexp.stored_fields import CHECKSUMS, Fields, checksums_of
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

FORMAT_VERSION = 1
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


class _RunEntry(NamedTuple):
    """What the header says of a run."""

    length: int
    sample_time: float | None
    source: str


@dataclass(frozen=True)
class AgentFile:
    """A file that has passed every check that needs no task."""

    header: Header
    run_entries: list[_RunEntry]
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
        states = self.arrays.value("states")
        inputs = self.arrays.value("inputs")
        first_steps = self.arrays.values.get("first_steps", [0] * len(self.run_entries))
        runs = []
        input_row = 0
        for index, entry in enumerate(self.run_entries):
            state_row = input_row + index  # each run has one more reading than inputs
            run = Trajectory(
                states[state_row : state_row + entry.length + 1],
                inputs[input_row : input_row + entry.length],
                entry.sample_time,
                entry.source,
                first_step=int(first_steps[index]),
            )
            runs.append(run)
            input_row += entry.length
        return runs


def task_summary(task: Task) -> dict[str, Any]:
    """The sizes that a saved agent's data and schedule depend on."""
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
    return summary


def encode(header: Header, runs: list[Trajectory], other_arrays: dict[str, Array]) -> bytes:
    table = {"format_version": FORMAT_VERSION, **dataclasses.asdict(header)}
    table["class"] = table.pop("class_name")
    table["runs"] = [[len(run), run.sample_time, run.source] for run in runs]
    no_states = np.empty((0, _output_dim(header.task)))
    no_inputs = np.empty((0, header.task["input_dim"]))
    arrays = {
        "states": np.vstack([no_states, *(run.states for run in runs)]),
        "inputs": np.vstack([no_inputs, *(run.inputs for run in runs)]),
        "first_steps": np.array([run.first_step for run in runs], dtype=int),
    }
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
    run_entries = [_read_run_entry(runs.sequence(index)) for index in runs]
    _check_run_arrays(arrays, run_entries, header.task)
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


def _read_run_entry(entry: Fields) -> _RunEntry:
    return _RunEntry(
        length=entry.whole_number("0"),
        sample_time=None if entry.value("1") is None else entry.number("1"),
        source=str(entry.value("2")),
    )


def _check_run_arrays(arrays: Fields, entries: list[_RunEntry], task: dict[str, Any]) -> None:
    step_count = sum(entry.length for entry in entries)
    arrays.finite_array("inputs", (step_count, task["input_dim"]))
    states = arrays.array("states", (step_count + len(entries), _output_dim(task)))
    arrays.require("states", ~np.isinf(states), "finite, or NaN for a missing reading")
    if "first_steps" in arrays:
        arrays.count_array("first_steps", (len(entries),))


def _output_dim(task: dict[str, Any]) -> int:
    """A task with features reads its whole state."""
    return int(task.get("output_dim", task["state_dim"]))
