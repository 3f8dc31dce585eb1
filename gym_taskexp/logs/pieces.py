"""From runs to unbroken trajectories, with an account of what was left out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gym_taskexp.logs.runs import Mask, Run
from gym_taskexp.logs.sampling import Clock, fill_lost_rows, gapless_steps, resample
from gym_taskexp.trajectory import Trajectory


@dataclass
class Losses:
    """What one call dropped and split, for its one warning."""

    dropped_rows: int = 0
    split_runs: int = 0
    filled_rows: int = 0
    first_cause: str = ""

    def __bool__(self) -> bool:
        return self.dropped_rows > 0 or self.split_runs > 0 or self.filled_rows > 0

    def __str__(self) -> str:
        dropped = (
            f"dropped {self.dropped_rows:,} row(s) and split {self.split_runs:,} run(s) of the "
            f"logs, first at {self.first_cause}"
        )
        filled = f"filled {self.filled_rows:,} lost row(s) with no readings and the input held"
        said = [(dropped, self.dropped_rows + self.split_runs), (filled, self.filled_rows)]
        return "; ".join(text for text, count in said if count)

    def blame(self, cause: str) -> None:
        self.first_cause = self.first_cause or cause


def cut(
    run: Run,
    clock: Clock | None,
    sample_time: float | None,
    losses: Losses,
    *,
    may_resample: bool,
    keep_missing: bool,
) -> list[Trajectory]:
    """The unbroken pieces of `run`. What they leave out is added to `losses`."""
    # A run that is at the sample time already keeps its rows: interpolation would smooth noise.
    keeps_rows = not (may_resample and clock and sample_time and not clock.runs_at(sample_time))
    new_step = None if keeps_rows else sample_time
    if keep_missing and clock:
        logged_rows, run = len(run.rows), fill_lost_rows(run, clock)
        losses.filled_rows += len(run.rows) - logged_rows
    usable = run.complete_steps(keep_missing)
    if run.times is not None:
        usable &= gapless_steps(run.times, clock, new_step) if clock else False
    if not usable.all():
        losses.blame(run.why_unusable(int(usable.argmin()), keep_missing))
    if len(usable) == 0:
        losses.blame(f"{run.source}: a run of one row")

    pieces = []
    kept_rows = 0
    all_lines = run.lines
    for start, stop in _stretches(usable):
        states, inputs = run.states[start : stop + 1], run.inputs[start:stop]
        lines = all_lines[start : stop + 1]
        if np.isnan(states).all():
            continue
        if new_step is not None and run.times is not None:
            states, inputs, rows = resample(run.times[start : stop + 1], states, inputs, new_step)
            lines = lines[rows]
        if len(inputs) == 0:
            losses.blame(f"{run.source}: a stretch shorter than the sample time {new_step:g}")
            continue
        pieces.append(Trajectory(states, inputs, sample_time, run.source, lines))
        kept_rows += stop + 1 - start
    losses.dropped_rows += len(run.states) - kept_rows
    losses.split_runs += len(pieces) > 1
    return pieces


def _stretches(usable: Mask) -> Iterator[tuple[int, int]]:
    """The start and the stop of each stretch of True."""
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)
