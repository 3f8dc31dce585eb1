"""The figure of a fit: held-out runs beside the model's predictions."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.offline.validation import Validation
from agents.reports.figures import draw_bounds, literal
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.task import Task

_MOST_RUNS = 3
_MOST_SIGNALS = 24
_TITLE_WIDTH = 44
_MEASURED = {"color": "black", "label": "measured"}
_FILTERED = {"color": "#009E73", "label": "filtered"}
_ONE_STEP = {"color": "#E69F00", "lw": 0.9, "label": "one step"}
_FREE_RUN = {"color": "#0072B2", "ls": "--", "label": "free run"}


def validation_figure(task: Task, validation: Validation) -> Figure:
    """A column for each of the first runs: the outputs, and below them the hidden states."""
    dynamics = task.dynamics
    runs = validation.runs[:_MOST_RUNS]
    labels = list(task.output_names)
    if not dynamics.reads_state:
        labels += [f"{name}\n(state)" for name in task.state_names]
    labels = labels[:_MOST_SIGNALS]
    figure = Figure(figsize=(4 + 3 * len(runs), 1.2 + 1.7 * len(labels)), layout="constrained")
    grid = figure.subplots(len(labels), len(runs), sharex="col", squeeze=False)

    for column, run, prediction in zip(grid.T, runs, validation.predictions, strict=False):
        steps = run.first_step + np.arange(len(run) + 1)
        for j, axes in enumerate(column[: task.output_dim]):
            measured = run.states[:, j]
            curves = [
                (measured, _MEASURED),
                (prediction.one_step[:, j], _ONE_STEP),
                (prediction.free_run[:, j], _FREE_RUN),
            ]
            _draw_curves(axes, steps, curves, dynamics.periods[j])
            names = task.state_names if dynamics.reads_state else task.output_names
            draw_bounds(axes, task, names[j])
        for i, axes in enumerate(column[task.output_dim :]):
            curves = [
                (prediction.states[:, i], _FILTERED),
                (prediction.free_states[:, i], _FREE_RUN),
            ]
            _draw_curves(axes, steps, curves, dynamics.state_periods[i])
            draw_bounds(axes, task, task.state_names[i])
        column[0].set_title(literal(Path(run.source).name[-_TITLE_WIDTH:]), fontsize=9)
        column[-1].set_xlabel("step")

    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(literal(label))
    lines = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_curves(axes: Axes, steps: Array, curves: list[tuple[Array, Any]], period: float) -> None:
    """Each has values and a style. Values so far from the first as to flatten it are left out."""
    reference = curves[0][0]
    is_known = np.isfinite(reference)
    if is_known.any():
        known = reference[is_known]
        centre = np.interp(steps, steps[is_known], known)
        reach = 20 * np.ptp(known) or 1 + np.abs(known).max()
    else:
        centre = np.zeros(len(steps))
        reach = 1e100
    for values, style in curves:
        with np.errstate(all="ignore"):
            offsets = wrapped(values - centre, np.array(period))
            shown = np.where(np.abs(offsets) <= reach, centre + offsets, np.nan)
        # A sensor that is slower than the log has no two readings in a row to join.
        is_sparse = np.isfinite(shown[1:] + shown[:-1]).sum() < np.isfinite(shown).sum() / 2
        axes.plot(steps, shown, marker="." if is_sparse else "", **style)
