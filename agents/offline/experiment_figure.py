"""The figure of a designed run: the signals to expect, above the exogenous ones and the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from agents.reports.figures import bounds_of, draw_bounds, literal
from gym_taskexp.checks import Array
from gym_taskexp.task import Task

_MOST_SIGNALS = 8  # of each kind
_DIVERGED = 1e100
_BLUE = "#0072B2"


class ExpectedSignal(NamedTuple):
    """One panel: its label, the state whose bounds it shows, its values and their band."""

    label: str
    state: str
    mean: Array
    band: Array


def output_signals(task: Task, outputs: Array, band: Array) -> list[ExpectedSignal]:
    states = task.state_names if task.dynamics.reads_state else task.output_names
    return [
        ExpectedSignal(name, states[j], outputs[:, j], band[:, :, j])
        for j, name in enumerate(task.output_names[:_MOST_SIGNALS])
    ]


def bounded_state_signals(
    task: Task, states: Array, band: Array, shown: Sequence[ExpectedSignal]
) -> list[ExpectedSignal]:
    """The states that have bounds, unless they are `shown` already."""
    names = task.state_names
    return [
        ExpectedSignal(f"{names[i]} (state)", names[i], states[:, i], band[:, :, i])
        for i in task.state_limits.bounded[:_MOST_SIGNALS].tolist()
        if all(signal.state != names[i] for signal in shown)
    ]


def experiment_figure(task: Task, inputs: Array, signals: Sequence[ExpectedSignal]) -> Figure:
    sample_time = task.dynamics.sample_time
    times = np.arange(task.horizon + 1) * (sample_time or 1)
    exogenous = task.exogenous_names[:_MOST_SIGNALS]
    labels = [*(signal.label for signal in signals), *exogenous, *task.input_names[:_MOST_SIGNALS]]
    figure = Figure(figsize=(7, 1 + 1.3 * len(labels)), layout="constrained")
    column = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]

    for axes, signal in zip(column, signals, strict=False):
        low, high = _band_in_view(signal, bounds_of(task, signal.state))
        axes.fill_between(times, low, high, color=_BLUE, alpha=0.25, lw=0, label="95% band")
        mean = np.where(np.abs(signal.mean) < _DIVERGED, signal.mean, np.nan)
        axes.plot(times, mean, color=_BLUE, label="expected")
        draw_bounds(axes, task, signal.state)
    artists = {a.get_label(): a for axes in column for a in (*axes.collections, *axes.lines)}
    if artists:
        figure.legend(artists.values(), artists, loc="outside upper center", ncols=3, frameon=False)

    course = task.course.window(0, len(times))
    for index, axes in enumerate(column[len(signals) :][: len(exogenous)]):
        is_interpolated = task.is_interpolated[task.input_dim + index]
        style = "default" if is_interpolated else "steps-post"
        axes.plot(times, course[:, index], drawstyle=style, color="gray", lw=1.2)
    for axes, values in zip(column[len(signals) + len(exogenous) :], inputs.T, strict=False):
        axes.stairs(values, times, baseline=None, color="black", lw=1.2)
    for axes, label in zip(column, labels, strict=True):
        axes.set_ylabel(literal(label))
    column[-1].set_xlabel("time" if sample_time else "step")
    return figure


def _band_in_view(signal: ExpectedSignal, bounds: list[float]) -> Array:
    """The band, cut off where it is so wide that it would flatten the expected values."""
    mean = signal.mean
    in_view = np.append(mean[np.abs(mean) < _DIVERGED], [*np.nan_to_num(mean[:1]), *bounds])
    low, high = signal.band
    first_widths = np.nan_to_num(high[:2] - low[:2], posinf=0.0)
    reach = 10 * max(np.ptp(in_view), first_widths.max())
    return signal.band.clip(in_view.min() - reach, in_view.max() + reach)
