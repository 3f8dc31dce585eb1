"""How a fitted model does on runs that it has not seen."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agents.estimation.posterior import Posterior, Prediction
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory, part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HELD_OUT_SHARE = 0.2
_PLOTTED_RUNS, _PLOTTED_SIGNALS = 3, 24
_ONE_STEP = {"color": "#E69F00", "lw": 0.9, "label": "one step"}
_FREE_RUN = {"color": "#0072B2", "ls": "--", "label": "free run"}


class Validation(NamedTuple):
    """Each output's root-mean-square error on the held-out `runs`: inf if the model diverges."""

    one_step: Array
    free_run: Array
    runs: list[Trajectory]
    predictions: list[Prediction]


def split(runs: list[Trajectory]) -> tuple[list[Trajectory], list[Trajectory]]:
    """Holds out the last fifth of the runs or, of a single run, of its steps."""
    sources = list(dict.fromkeys(run.source for run in runs))
    if len(sources) > 1:
        held = set(sources[-max(1, round(_HELD_OUT_SHARE * len(sources))) :])
        return [r for r in runs if r.source not in held], [r for r in runs if r.source in held]
    left = math.ceil((1 - _HELD_OUT_SHARE) * sum(map(len, runs)))
    early, late = [], []
    for run in runs:
        cut, left = min(max(left, 0), len(run)), left - len(run)
        early.append(part(run, 0, cut))
        late.append(part(run, cut, len(run)))
    return [run for run in early if len(run)], [run for run in late if len(run)]


def validated(posterior: Posterior, runs: list[Trajectory]) -> Validation:
    """Scores the readings that the model can predict, which a run's first is not."""
    with np.errstate(all="ignore"):
        found = posterior.predictions(runs, True)
        measured = np.vstack([run.states[1:] for run in runs])
        one_step = np.vstack([each.one_step[1:] for each in found])
        free_run = np.vstack([each.free_run[1:] for each in found])
        is_scored = ~np.isnan(measured + one_step)

        def rms(predicted: Array) -> Array:
            errors = wrapped(measured - predicted, posterior.task.dynamics.periods)
            total = np.sum(np.where(is_scored, errors, 0.0) ** 2, axis=0)
            return np.asarray(np.sqrt(np.where(np.isnan(total), np.inf, total) / is_scored.sum(0)))

        return Validation(rms(one_step), rms(free_run), runs, found)


def plot(task: Task, check: Validation) -> Figure:
    """A column for each of the first runs: the outputs, and below them the hidden states."""
    from matplotlib.figure import Figure

    from agents.reports.figures import draw_bounds, literal

    dynamics, shown = task.dynamics, check.runs[:_PLOTTED_RUNS]
    hidden = [] if dynamics.reads_state else list(task.state_names)
    labels = [*task.output_names, *(f"{name}\n(state)" for name in hidden)][:_PLOTTED_SIGNALS]
    states = [*(task.state_names if dynamics.reads_state else task.output_names), *hidden]
    size = (4 + 3 * len(shown), 1.2 + 1.7 * len(labels))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(labels), len(shown), sharex="col", squeeze=False)
    for column, run, found in zip(grid.T, shown, check.predictions, strict=False):
        steps = run.first_step + np.arange(len(run) + 1)
        for j, axes in enumerate(column):
            if (i := j - task.output_dim) < 0:
                seen, period = run.states[:, j], dynamics.periods[j]
                _draw(axes, steps, seen, seen, period, {"color": "black", "label": "measured"})
                _draw(axes, steps, found.one_step[:, j], seen, period, _ONE_STEP)
                _draw(axes, steps, found.free_run[:, j], seen, period, _FREE_RUN)
            else:
                seen, period = found.states[:, i], dynamics.state_periods[i]
                _draw(axes, steps, seen, seen, period, {"color": "#009E73", "label": "filtered"})
                _draw(axes, steps, found.free_states[:, i], seen, period, _FREE_RUN)
            draw_bounds(axes, task, states[j])
        column[0].set_title(literal(Path(run.source).name[-44:]), fontsize=9)
        column[-1].set_xlabel("step")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(literal(label))
    lines = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw(
    axes: Axes, steps: Array, values: Array, seen: Array, period: float, style: dict[str, Any]
) -> None:
    """Leaves out what is so far from the `seen` values that it would flatten them."""
    if not (is_seen := np.isfinite(seen)).any():
        seen, is_seen = np.zeros(len(steps)), np.ones(len(steps), dtype=bool)
        reach = 1e100
    else:
        reach = 20 * np.ptp(seen[is_seen]) or 1 + np.abs(seen[is_seen]).max()
    near = np.interp(steps, steps[is_seen], seen[is_seen])
    with np.errstate(all="ignore"):
        gaps = wrapped(values - near, np.array(period))
        shown = np.where(np.abs(gaps) <= reach, near + gaps, np.nan)
    # A sensor that is slower than the log has no two readings in a row to join.
    is_sparse = np.isfinite(shown[1:] + shown[:-1]).sum() < np.isfinite(shown).sum() / 2
    axes.plot(steps, shown, marker="." if is_sparse else "", **style)
