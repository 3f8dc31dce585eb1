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
from gym_taskexp.trajectory import Trajectory

_MOST_RUNS = 3
_MOST_SIGNALS = 24
_TITLE_WIDTH = 44
_MEASURED = {"color": "black", "label": "measured"}
_FILTERED = {"color": "#009E73", "label": "filtered"}
_ONE_STEP = {"color": "#E69F00", "lw": 0.9, "label": "one step"}
_FREE_RUN = {"color": "#0072B2", "ls": "--", "label": "free run"}
_DRIVE = {"color": "0.4", "lw": 1.0}


def validation_figure(task: Task, validation: Validation) -> Figure:
    """A column for each of the first runs: the outputs, the hidden states, and what drove them."""
    dynamics = task.dynamics
    runs = validation.runs[:_MOST_RUNS]
    labels = list(task.output_names)
    if not dynamics.reads_state:
        labels += [f"{name} (state)" for name in task.state_names]
    first_drive = len(labels)
    labels += [f"{name} (input)" for name in task.input_names]
    labels += [f"{name} (signal)" for name in dynamics.signals_read]
    labels = labels[:_MOST_SIGNALS]
    figure = Figure(figsize=(4 + 3 * len(runs), 1.2 + 1.7 * len(labels)), layout="constrained")
    grid = figure.subplots(len(labels), len(runs), sharex="col", squeeze=False)

    for column, run, prediction in zip(grid.T, runs, validation.predictions, strict=False):
        times, axis_label = _time_axis(run)
        for j, axes in enumerate(column[: task.output_dim]):
            measured = run.states[:, j]
            curves = [
                (measured, _MEASURED),
                (prediction.one_step[:, j], _ONE_STEP),
                (prediction.free_run[:, j], _FREE_RUN),
            ]
            _draw_curves(axes, times, curves, dynamics.periods[j])
            names = task.state_names if dynamics.reads_state else task.output_names
            draw_bounds(axes, task, names[j])
        for i, axes in enumerate(column[task.output_dim : first_drive]):
            curves = [
                (prediction.states[:, i], _FILTERED),
                (prediction.free_states[:, i], _FREE_RUN),
            ]
            _draw_curves(axes, times, curves, dynamics.state_periods[i])
            draw_bounds(axes, task, task.state_names[i])
        _draw_drive(column[first_drive:], times, task, run)
        column[0].set_title(literal(Path(run.source).name[-_TITLE_WIDTH:]), fontsize=9)
        column[-1].set_xlabel(axis_label)

    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(literal(label))
    lines = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    lines = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _time_axis(run: Trajectory) -> tuple[Array, str]:
    if run.times is not None:
        return run.times, "time"
    steps = run.first_step + np.arange(len(run) + 1)
    return (steps * run.sample_time, "time") if run.sample_time else (steps, "step")


def _draw_drive(column: Array, times: Array, task: Task, run: Trajectory) -> None:
    """Each input and signal as the model takes it: held, or interpolated."""
    dynamics = task.dynamics
    values, ramps = dynamics.drive_of(run)
    signals = [task.exogenous_names.index(name) for name in dynamics.signals_read]
    shown = [*range(task.input_dim), *(task.input_dim + index for index in signals)]
    for axes, j in zip(column, shown, strict=False):
        style = "default" if ramps[:, j].any() else "steps-post"
        axes.plot(times, values[:, j], drawstyle=style, **_DRIVE)


def _draw_curves(axes: Axes, times: Array, curves: list[tuple[Array, Any]], period: float) -> None:
    """Each has values and a style. Values so far from the first as to flatten it are left out."""
    reference = curves[0][0]
    is_known = np.isfinite(reference)
    if is_known.any():
        known = reference[is_known]
        centre = np.interp(times, times[is_known], known)
        reach = 20 * np.ptp(known) or 1 + np.abs(known).max()
    else:
        centre = np.zeros(len(times))
        reach = 1e100
    for values, style in curves:
        with np.errstate(all="ignore"):
            offsets = wrapped(values - centre, np.array(period))
            shown = np.where(np.abs(offsets) <= reach, centre + offsets, np.nan)
        # A sensor that is slower than the log has no two readings in a row to join.
        is_sparse = np.isfinite(shown[1:] + shown[:-1]).sum() < np.isfinite(shown).sum() / 2
        axes.plot(times, shown, marker="." if is_sparse else "", **style)
