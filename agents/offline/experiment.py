"""`Experiment`: a designed run, as numbers, text, a figure and files."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from agents.diagnostics.wording import plural
from agents.estimation.synthesis import has_margins
from agents.offline.summary import describe_chance, describe_data, describe_excess, with_warnings
from agents.reports.tables import csv_rows, number
from agents.safety.promise import a_limit
from agents.storage.legacy_outputs import is_design
from agents.storage.outputs import Output
from gym_taskexp.checks import Array, InputError, listed
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RUNS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """What `design_experiment` found. It prints as the command does.

    Attributes:
        task: The task that it was designed for.
        inputs: The run (H × du), to play from the task's start, along its signals' usual course.
        runs: The data that it rests on.
        logs: The files that those came from.
        warnings: One line for each reason to distrust it.
        outputs: The estimate's outputs (H + 1 × dy). None with neither data nor a guess.
        band: The low and the high edge that hold 95% of those readings (2 × H + 1 × dy).
        is_task_driven: False if there is no working controller to design for.
        excess_now: The predicted excess cost without this run. None if the run is not
            task-driven, or the noise is not yet known.
        excess_after: The same with this run.
        target: The excess cost that its 95% quantile is to reach, if one was given.
        runs_needed: How many runs reach `target`, with this one. It stops counting at a million.
        quantile_now: That quantile without this run, if there is a `target`.
        quantile_after: The same with this run.
        share: How far `gentle` scaled the run down, or 1.
        chance: The chance that this run breaks a bound or a constraint. None if the task has none,
            or nothing can be promised.
        states: As `outputs`, for the states.
        state_band: As `band`, for the states.

    Example:
        >>> from agents import design_experiment
        >>> from gym_taskexp import LQR, Task
        >>> task = Task(features=lambda x, u: (x[0], u[0]), cost=lambda x, u: x @ x + u @ u,
        ...             states=1, inputs=1, horizon=20, power=1.0, controller=LQR())
        >>> print(design_experiment(task))
        No logs: this is a first experiment.
        20 steps, with energy 20 of 20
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
        """What the run spends of the task's budget."""
        return self.task.limits.energy(self.inputs)

    @property
    def is_met(self) -> bool:
        """Whether the data so far reach `target`, so that this run is not needed."""
        return self.runs_needed == 0

    def summary(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return all but the warnings, as text.

        Args:
            path: Where the run was saved, if the text is to say so.
        """
        task = self.task
        steps = f"Wrote {task.horizon} steps to {path}" if path else f"{task.horizon} steps"
        budget = "" if task.power is None else f" of {number(task.budget)}"
        lines = [
            describe_data(self.runs) if self.runs else "No logs: this is a first experiment.",
            f"{steps}, with energy {number(self.energy)}{budget}",
        ]
        if self.outputs is not None and not self.is_task_driven:
            aim = "feature" if task.feature_names else "parameter"
            lines.append(
                f"The estimate has no working controller yet, so this run excites every {aim}."
            )
        if self.excess_now is not None and self.excess_after is not None:
            lines.append(f"Predicted excess cost: {_change(self.excess_now, self.excess_after)}")
            if has_margins(task):
                lines.append("That leaves out what the controller's margins cost, often far more.")
        if self.quantile_now is not None and self.quantile_after is not None:
            lines.append(f"Its 95% quantile: {_change(self.quantile_now, self.quantile_after)}")
        if self.target is not None and self.runs_needed is not None:
            lines.append(_describe_target(self.target, self.runs_needed))
        if self.share < 1:
            lines.append(f"The run is scaled to {self.share:.0%}, which is enough for the target.")
        if read := task.dynamics.signals_read:
            names = listed(read, "and")
            lines.append(f"It supposes the usual course of {names}: log what the rig really meets.")
        if task.has_constraints:
            chance = "unknown, and nothing is promised"
            if self.chance is not None:
                chance = f"{describe_chance(self.chance)} (the task's risk is {100 * task.risk:g}%)"
            lines.append(f"Chance that this run breaks {a_limit(task)}: {chance}")
        return "\n".join(lines)

    def figure(self) -> Figure:
        """Draw the expected outputs and bounded states with their bands, above what drives them."""
        from agents.offline import experiment_figure as drawing

        task = self.task
        signals = []
        if self.outputs is not None and self.band is not None:
            signals = drawing.output_signals(task, self.outputs, self.band)
        if self.states is not None and self.state_band is not None:
            signals += drawing.bounded_state_signals(task, self.states, self.state_band, signals)
        return drawing.experiment_figure(task, self.inputs, signals)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the inputs as CSV, and the figure beside it as a PNG of the same name.

        After the inputs come the exogenous signals, on the usual course that the design supposes.
        If a file of the user's has the figure's name, the figure is left out, with a warning.

        Args:
            path: The CSV file. Only an earlier design there is replaced.
        """
        from agents.reports.figures import to_bytes

        path = Path(path)
        output = check_file(self.task, path, self.logs)
        files = {path.name: self._csv()}
        picture = f"{path.name if path.suffix.lower() == '.png' else path.stem}.png"
        try:
            output.check(picture)
        except InputError as error:
            self.warnings.append(f"the experiment was not drawn, since {error}")
        else:
            files[picture] = to_bytes(self.figure(), "png")
        output.write(files)

    def _csv(self) -> bytes:
        task = self.task
        names = (*task.input_names, *task.exogenous_names)
        step_column = "step"
        while step_column in names:
            step_column += " number"
        table = np.hstack([self.inputs, task.course.window(0, len(self.inputs))])
        rows = ([step, *row] for step, row in enumerate(table.tolist()))
        return csv_rows([[step_column, *names], *rows])

    def __repr__(self) -> str:
        return with_warnings(self.summary(), self.warnings)


def check_file(task: Task, path: Path, logs: Sequence[str]) -> Output:
    """Refuse a path at which a design would replace a file that is not an earlier design."""
    output = Output(path.parent, "design", functools.partial(is_design, task), logs)
    output.check(path.name)
    return output


def _change(now: float, after: float) -> str:
    return f"{describe_excess(now)} now, {describe_excess(after)} after it"


def _describe_target(target: float, runs_needed: int) -> str:
    if runs_needed == 0:
        return f"The target {number(target)} is met already: you can stop."
    count = f"about {runs_needed:,}" if runs_needed < MOST_RUNS else f"over {MOST_RUNS:,}"
    runs = plural("run", runs_needed)
    return f"The target {number(target)} needs {count} more {runs}, with this one."
