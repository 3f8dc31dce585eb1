"""One unbroken run of a system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gym_taskexp.checks import Array, InputError, finite_array, float_array
from gym_taskexp.signals import logged_signals


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One unbroken run of a system. A log that a gap splits gives several, with one `source`.

    Args:
        states: The readings, (n + 1) × dy, with NaN for one that is missing. They are the outputs
            if the model has a `measure`.
        inputs: The inputs that led from each reading to the next, n × du, if there are any.
        sample_time: The time between readings, if it is known and even.
        source: The file that it came from, and the episode in that.
        lines: Each reading's line in that file.
        first_step: Above 0 for a part that does not begin where its run did.
        exogenous: By name, each exogenous signal's values at the readings.
        times: The time of each reading, if they are not evenly spaced. Two may be equal.
        last_input: The input on the last reading's row, if it was logged.
        has_held_inputs: True if the inputs were held between readings, whatever the task
            interpolates, as an agent's own are.

    Example:
        >>> from gym_taskexp import Trajectory
        >>> run = Trajectory(states=[[0.0], [0.5], [0.75]], inputs=[[1.0], [1.0]])
        >>> len(run)
        2
    """

    states: Array
    inputs: Array = field(default_factory=lambda: np.zeros(0))
    sample_time: float | None = None
    source: str = ""
    lines: Array | None = None
    first_step: int = 0
    exogenous: Mapping[str, Array] = field(default_factory=dict)
    times: Array | None = None
    last_input: Array | None = None
    has_held_inputs: bool = False

    def __post_init__(self) -> None:
        states = float_array("states", self.states)
        inputs = float_array("inputs", self.inputs)
        if inputs.shape == (0,) and states.ndim == 2 and len(states) > 1:
            inputs = np.zeros((len(states) - 1, 0))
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
        object.__setattr__(self, "exogenous", logged_signals(self.exogenous, len(states)))
        if self.last_input is not None:
            last_input = finite_array("last_input", self.last_input, inputs.shape[1:])
            object.__setattr__(self, "last_input", last_input)
        if self.times is not None:
            times = finite_array("times", self.times, (len(states),))
            object.__setattr__(self, "times", times)
            for row in np.flatnonzero(np.diff(times) < 0)[:1] + 1:
                raise InputError(
                    f"{place(self, row)}: time runs backwards, from {times[row - 1]:g} to "
                    f"{times[row]:g}: sort the rows, or split the run there"
                )

    def __len__(self) -> int:
        return len(self.inputs)


def part(run: Trajectory, start: int, stop: int) -> Trajectory:
    """The steps of `run` from `start` up to `stop`."""
    rows = slice(start, stop + 1)
    return replace(
        run,
        states=run.states[rows],
        inputs=run.inputs[start:stop],
        lines=None if run.lines is None else run.lines[rows],
        first_step=run.first_step + start,
        exogenous={name: values[rows] for name, values in run.exogenous.items()},
        times=None if run.times is None else run.times[rows],
        last_input=run.inputs[stop] if stop < len(run) else run.last_input,
    )


def inputs_at_readings(run: Trajectory) -> Array:
    """The inputs, (n + 1) × du. If the last reading's was not logged, the one before holds."""
    return np.vstack([run.inputs, run.inputs[-1:] if run.last_input is None else run.last_input])


def place(run: Trajectory, row: int) -> str:
    """Where a row of `run` came from, for a message."""
    position = f"step {run.first_step + row}" if run.lines is None else f"line {run.lines[row]}"
    return f"{run.source or 'a run'}, {position}"
