"""One unbroken run of a system."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gym_taskexp.checks import Array, InputError, float_array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One unbroken run of a system. A log that a gap splits gives several, with one `source`.

    Args:
        states: The readings, (n + 1) × dy, with NaN for one that is missing. They are the outputs
            if the model has a `measure`.
        inputs: The inputs that led from each reading to the next, n × du.
        sample_time: The time between readings, if it is known.
        source: The file that it came from, and the episode in that.
        lines: Each reading's line in that file.
        first_step: Above 0 for a part that does not begin where its run did.

    Example:
        >>> from gym_taskexp import Trajectory
        >>> run = Trajectory(states=[[0.0], [0.5], [0.75]], inputs=[[1.0], [1.0]])
        >>> len(run)
        2
    """

    states: Array
    inputs: Array
    sample_time: float | None = None
    source: str = ""
    lines: Array | None = None
    first_step: int = 0

    def __post_init__(self) -> None:
        states = float_array("states", self.states)
        inputs = float_array("inputs", self.inputs)
        if states.ndim != 2 or inputs.ndim != 2 or len(states) != len(inputs) + 1:
            raise InputError(
                f"states have shape {states.shape} and inputs {inputs.shape}: "
                "give (n+1, dx) states and (n, du) inputs"
            )
        if np.isinf(states).any() or not np.isfinite(inputs).all():
            raise InputError(
                "a trajectory holds NaN or inf in its inputs, or inf in its states: "
                "split it there, or drop those rows"
            )
        if self.lines is not None and np.shape(self.lines) != (len(states),):
            raise InputError(f"lines has shape {np.shape(self.lines)}: give one for each state")
        object.__setattr__(self, "states", states)
        object.__setattr__(self, "inputs", inputs)

    def __len__(self) -> int:
        return len(self.inputs)


def part(run: Trajectory, start: int, stop: int) -> Trajectory:
    """The steps of `run` from `start` up to `stop`."""
    rows = slice(start, stop + 1)
    lines = None if run.lines is None else run.lines[rows]
    states = run.states[rows]
    inputs = run.inputs[start:stop]
    return replace(
        run, states=states, inputs=inputs, lines=lines, first_step=run.first_step + start
    )


def place(run: Trajectory, row: int) -> str:
    """Where a row of `run` came from, for a message."""
    position = f"step {run.first_step + row}" if run.lines is None else f"line {run.lines[row]}"
    return f"{run.source or 'a run'}, {position}"
