"""A designed run: its numbers, its text, its figure and its files."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from agents.offline.summary import describe_chance, describe_data, describe_excess
from agents.reports.tables import csv_rows, number
from agents.storage import unlisted
from agents.storage.outputs import Output
from gym_taskexp.checks import Array, InputError
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RUNS = 1_000_000
_PLOTTED_SIGNALS = 8  # of each kind
_BLUE = "#0072B2"


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `design_experiment` found. It prints as the command does.

    inputs: H × du, to play from the task's start.
    runs, logs: the data that it rests on, and the files that those came from.
    warnings: one line for each reason to distrust it.
    outputs, band: the estimate's outputs (H + 1 × dy), and the low and high edges that hold 95% of
        readings. None with neither data nor a guess.
    is_task_driven: False if there is no working controller to design for.
    excess_now, excess_after: predicted, without and with this run. None if it is not task-driven,
        or the noise is not yet known.
    quantile_now, quantile_after: the excess cost's 95% quantile, if there is a `target`.
    runs_needed: for that to reach `target`, with this one. It stops counting at a million.
    share: how far `gentle` scaled the run down, or 1.
    chance: that this run breaks a state bound. None if there is none, or nothing can be promised.
    states, state_band: as `outputs` and `band`, for the states.
    """

    task: Task
    inputs: Array
    runs: list[Trajectory]
    logs: list[str]
    warnings: list[str]
    outputs: Array | None = None
    band: Array | None = None
    is_task_driven: bool = False
    excess_now: float | None = None
    excess_after: float | None = None
    target: float | None = None
    runs_needed: int | None = None
    quantile_now: float | None = None
    quantile_after: float | None = None
    share: float = 1.0
    chance: float | None = None
    states: Array | None = None
    state_band: Array | None = None

    @property
    def energy(self) -> float:
        return self.task.limits.energy(self.inputs)

    @property
    def is_met(self) -> bool:
        """Whether the data so far reach `target`, so that this run is not needed."""
        return self.runs_needed == 0

    def summary(self, path: str | os.PathLike[str] | None = None) -> str:
        """All but the warnings, as text. `path` is where it was saved."""
        task = self.task
        steps = f"Wrote {task.horizon} steps to {path}" if path else f"{task.horizon} steps"
        budget = "" if task.power is None else f" of {number(task.budget)}"
        lines = [
            describe_data(self.runs) if self.runs else "No logs: this is a first experiment.",
            f"{steps}, with energy {number(self.energy)}{budget}",
        ]
        if self.outputs is not None and not self.is_task_driven:
            aim = "feature" if len(task.shape) == 2 else "parameter"
            lines.append(
                f"The estimate has no working controller yet, so this run excites every {aim}."
            )
        if self.excess_now is not None and self.excess_after is not None:
            now, after = describe_excess(self.excess_now), describe_excess(self.excess_after)
            lines.append(f"Predicted excess cost: {now} now, {after} after it")
        if self.quantile_now is not None and self.quantile_after is not None:
            now, after = describe_excess(self.quantile_now), describe_excess(self.quantile_after)
            lines.append(f"Its 95% quantile: {now} now, {after} after it")
        if self.target is not None and self.runs_needed is not None:
            lines.append(_describe_target(self.target, self.runs_needed))
        if self.share < 1:
            lines.append(f"The run is scaled to {self.share:.0%}, which is enough for the target.")
        if task.has_state_bounds:
            chance = "unknown, and nothing is promised"
            if self.chance is not None:
                chance = f"{describe_chance(self.chance)} (the task's risk is {100 * task.risk:g}%)"
            lines.append(f"Chance that this run breaks a state bound: {chance}")
        return "\n".join(lines)

    def figure(self) -> Figure:
        """The expected outputs and bounded states with their bands, above the inputs."""
        from matplotlib.figure import Figure

        from agents.reports.figures import bounds_of, draw_bounds, literal

        task, steps = self.task, np.arange(self.task.horizon + 1)
        times = steps * (task.dynamics.sample_time or 1)
        shown = self._signals()
        names = [*(signal[0] for signal in shown), *task.input_names[:_PLOTTED_SIGNALS]]
        figure = Figure(figsize=(7, 1 + 1.3 * len(names)), layout="constrained")
        column = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, (_, state, mean, band) in zip(column, shown, strict=False):
            low, high = _in_view(mean, band, bounds_of(task, state))
            axes.fill_between(times, low, high, color=_BLUE, alpha=0.25, lw=0, label="95% band")
            drawn = np.where(np.abs(mean) < 1e100, mean, np.nan)
            axes.plot(times, drawn, color=_BLUE, label="expected")
            draw_bounds(axes, task, state)
        entries = {a.get_label(): a for axes in column for a in (*axes.collections, *axes.lines)}
        if entries:
            figure.legend(
                entries.values(), entries, loc="outside upper center", ncols=3, frameon=False
            )
        for axes, values in zip(column[len(shown) :], self.inputs.T, strict=False):
            axes.stairs(values, times, baseline=None, color="black", lw=1.2)
        for axes, name in zip(column, names, strict=True):
            axes.set_ylabel(literal(name))
        column[-1].set_xlabel("time" if task.dynamics.sample_time else "step")
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the inputs as CSV, and the figure beside it, over an earlier design's only.

        Where the figure's name is taken by a file of the user's, it is left out, with a warning.
        """
        from agents.reports.figures import to_bytes

        path, task, counter = Path(path), self.task, "step"
        output = check_file(task, path, self.logs)
        while counter in task.input_names:
            counter += " number"
        rows = ([step, *row] for step, row in enumerate(self.inputs.tolist()))
        files = {path.name: csv_rows([[counter, *task.input_names], *rows])}
        picture = f"{path.name if path.suffix.lower() == '.png' else path.stem}.png"
        try:
            output.check(picture)
        except InputError as error:
            self.warnings.append(f"the experiment was not drawn, since {error}")
        else:
            files[picture] = to_bytes(self.figure(), "png")
        output.write(files)

    def _signals(self) -> list[tuple[str, str, Array, Array]]:
        """Each one's label, the state that it may be, its expected values and its band."""
        task, found = self.task, []
        states = task.state_names if task.dynamics.reads_state else task.output_names
        if self.outputs is not None and self.band is not None:
            for j, name in enumerate(task.output_names[:_PLOTTED_SIGNALS]):
                found.append((name, states[j], self.outputs[:, j], self.band[:, :, j]))
        if self.states is not None and self.state_band is not None:
            for i in task.state_limits.bounded[:_PLOTTED_SIGNALS].tolist():
                if (name := task.state_names[i]) not in states[:_PLOTTED_SIGNALS]:
                    own = self.states[:, i], self.state_band[:, :, i]
                    found.append((f"{name} (state)", name, *own))
        return found

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {line}" for line in self.warnings)])


def check_file(task: Task, path: Path, logs: Sequence[str]) -> Output:
    """Refuses a path at which a design would replace a file that is not an earlier design."""
    output = Output(path.parent, "design", functools.partial(unlisted.is_design, task), logs)
    output.check(path.name)
    return output


def _describe_target(target: float, needed: int) -> str:
    if needed == 0:
        return f"The target {number(target)} is met already: you can stop."
    amount = f"about {needed:,}" if needed < MOST_RUNS else f"over {MOST_RUNS:,}"
    return (
        f"The target {number(target)} needs {amount} more run{'s' * (needed > 1)}, with this one."
    )


def _in_view(mean: Array, band: Array, bounds: list[float]) -> Array:
    """`band`, cut off where it is so wide that it would flatten the expected outputs."""
    finite = np.append(mean[np.abs(mean) < 1e100], [*np.nan_to_num(mean[:1]), *bounds])
    widths = np.nan_to_num(band[1, :2] - band[0, :2], posinf=0.0)
    reach = 10 * max(np.ptp(finite), widths.max())
    return band.clip(finite.min() - reach, finite.max() + reach)
