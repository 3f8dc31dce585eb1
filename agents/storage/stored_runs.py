"""A saved agent's runs. Its header has each one's length, sample time and source.

    states, inputs     all runs end to end
    first_steps        the step at which each run began. The first release left this out.
    has_held_inputs    1 or 0 for each run
    last_inputs        a row for each run
    times, lines       a value for each reading
    exogenous.NAME     likewise

The last three kinds are NaN for a run that lacks them, and are left out if all do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.stored_fields import Fields
from gym_taskexp.trajectory import Trajectory

_SIGNAL_PREFIX = "exogenous."


class RunEntry(NamedTuple):
    """What the header says of a run."""

    length: int
    sample_time: float | None
    source: str

    @classmethod
    def read(cls, entry: Fields) -> RunEntry:
        return cls(
            length=entry.whole_number("0"),
            sample_time=None if entry.value("1") is None else entry.number("1"),
            source=str(entry.value("2")),
        )


def run_arrays(runs: list[Trajectory], output_dim: int, input_dim: int) -> dict[str, Array]:
    arrays = {
        "states": np.vstack([np.empty((0, output_dim)), *(run.states for run in runs)]),
        "inputs": np.vstack([np.empty((0, input_dim)), *(run.inputs for run in runs)]),
        "first_steps": np.array([run.first_step for run in runs], dtype=int),
        "has_held_inputs": np.array([run.has_held_inputs for run in runs], dtype=int),
    }
    if any(run.last_input is not None for run in runs):
        arrays["last_inputs"] = np.array([_or_nan(run.last_input, input_dim) for run in runs])
    columns = {"times": [run.times for run in runs], "lines": [run.lines for run in runs]}
    for name in dict.fromkeys(name for run in runs for name in run.exogenous):
        columns[f"{_SIGNAL_PREFIX}{name}"] = [run.exogenous.get(name) for run in runs]
    for name, parts in columns.items():
        if any(part is not None for part in parts):
            filled = [_or_nan(part, len(run.states)) for part, run in zip(parts, runs, strict=True)]
            arrays[name] = np.concatenate(filled)
    return arrays


def check_run_arrays(
    arrays: Fields, entries: list[RunEntry], output_dim: int, input_dim: int
) -> None:
    step_count = sum(entry.length for entry in entries)
    reading_count = step_count + len(entries)
    arrays.finite_array("inputs", (step_count, input_dim))
    states = arrays.array("states", (reading_count, output_dim))
    arrays.require("states", ~np.isinf(states), "finite, or NaN for a missing reading")
    for name in arrays:
        if name in ("first_steps", "has_held_inputs"):
            arrays.count_array(name, (len(entries),))
        elif name == "last_inputs":
            arrays.array(name, (len(entries), input_dim))
        elif name in ("times", "lines") or name.startswith(_SIGNAL_PREFIX):
            arrays.array(name, (reading_count,))


def read_runs(arrays: Fields, entries: list[RunEntry]) -> list[Trajectory]:
    """From arrays that `check_run_arrays` has passed."""
    signal_keys = [key for key in arrays if key.startswith(_SIGNAL_PREFIX)]
    runs = []
    input_row = 0
    for index, entry in enumerate(entries):
        state_row = input_row + index  # each run has one more reading than inputs
        rows = slice(state_row, state_row + entry.length + 1)
        lines = _part(arrays, "lines", rows)
        signals = {
            key.removeprefix(_SIGNAL_PREFIX): _part(arrays, key, rows) for key in signal_keys
        }
        run = Trajectory(
            arrays.value("states")[rows],
            arrays.value("inputs")[input_row : input_row + entry.length],
            entry.sample_time,
            entry.source,
            lines=None if lines is None else lines.astype(int),
            first_step=int(_part(arrays, "first_steps", index) or 0),
            exogenous={name: values for name, values in signals.items() if values is not None},
            times=_part(arrays, "times", rows),
            last_input=_part(arrays, "last_inputs", index),
            has_held_inputs=bool(_part(arrays, "has_held_inputs", index)),
        )
        runs.append(run)
        input_row += entry.length
    return runs


def _or_nan(values: Array | None, size: int) -> Array:
    return np.full(size, np.nan) if values is None else np.asarray(values, dtype=float)


def _part(arrays: Fields, name: str, rows: slice | int) -> Any:
    """One run's part of an array, or None if it has none."""
    if name not in arrays:
        return None
    part = arrays.value(name)[rows]
    return None if np.isnan(part).all() else part
