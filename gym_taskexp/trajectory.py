"""One unbroken run of a system."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array, InputError, float_array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`states` (n+1 × dx) and the `inputs` (n × du) that led from each to the next.

    `sample_time` and `source` (the file, and the episode in it) are set for logs. A run that a
    gap splits gives several trajectories with one `source`.
    """

    states: Array
    inputs: Array
    sample_time: float | None = None
    source: str = ""

    def __post_init__(self) -> None:
        states, inputs = float_array("states", self.states), float_array("inputs", self.inputs)
        if states.ndim != 2 or inputs.ndim != 2 or len(states) != len(inputs) + 1:
            raise InputError(
                f"states have shape {states.shape} and inputs {inputs.shape}: "
                "give (n+1, dx) states and (n, du) inputs"
            )
        if not (np.isfinite(states).all() and np.isfinite(inputs).all()):
            raise InputError("a trajectory holds NaN or inf: split it there, or drop those rows")
        object.__setattr__(self, "states", states)
        object.__setattr__(self, "inputs", inputs)

    def __len__(self) -> int:
        return len(self.inputs)
