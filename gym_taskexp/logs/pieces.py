"""From runs to unbroken trajectories, with an account of what was left out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gym_taskexp.logs.runs import Mask, Run
from gym_taskexp.logs.sampling import Clock, gapless_steps, resample
from gym_taskexp.trajectory import Trajectory


@dataclass
class Losses:
    """What one call dropped and split, for its one warning."""

    dropped_rows: int = 0
    split_runs: int = 0
    first_cause: str = ""

    def __bool__(self) -> bool:
        return self.dropped_rows > 0 or self.split_runs > 0

    def __str__(self) -> str:
        return (
            f"dropped {self.dropped_rows:,} row(s) and split {self.split_runs:,} run(s) of the "
            f"logs, first at {self.first_cause}"
        )

    def blame(self, cause: str) -> None:
        self.first_cause = self.first_cause or cause


def cut(
    run: Run, clock: Clock | None, sample_time: float | None, losses: Losses, *, may_resample: bool
) -> list[Trajectory]:
    """The unbroken pieces of `run`. What they leave out is added to `losses`."""
    # A run that is at the sample time already keeps its rows: interpolation would smooth noise.
    keeps_rows = not (may_resample and clock and sample_time and not clock.runs_at(sample_time))
    new_step = None if keeps_rows else sample_time
    usable = run.complete_steps()
    if run.times is not None:
        usable &= gapless_steps(run.times, clock, new_step) if clock else False
    if not usable.all():
        losses.blame(run.why_unusable(int(usable.argmin())))
    if len(usable) == 0:
        losses.blame(f"{run.source}: a run of one row")

    pieces = []
    kept_rows = 0
    for start, stop in _stretches(usable):
        states, inputs = run.states[start : stop + 1], run.inputs[start:stop]
        if new_step is not None and run.times is not None:
            states, inputs = resample(run.times[start : stop + 1], states, inputs, new_step)
        if len(inputs) == 0:
            losses.blame(f"{run.source}: a stretch shorter than the sample time {new_step:g}")
            continue
        pieces.append(Trajectory(states, inputs, sample_time, run.source))
        kept_rows += stop + 1 - start
    losses.dropped_rows += len(run.states) - kept_rows
    losses.split_runs += len(pieces) > 1
    return pieces


def _stretches(usable: Mask) -> Iterator[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
