"""The figure of excess cost, and the style that all figures share."""

from __future__ import annotations

import io
import itertools
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from agents.registry import AGENTS
from agents.reports.comparison import Comparison
from agents.reports.statistics import bootstrap, interquartile_mean, mean_and_error
from agents.reports.tables import printable
from agents.storage.loading import Group
from gym_taskexp.checks import Array
from gym_taskexp.task import Task

# Okabe and Ito's palette for the built-in agents, then Paul Tol's muted one.
_BUILT_IN = (
    "#0072B2",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#882255",
    "#999933",
    "#000000",
)
_OTHERS = ("#332288", "#44AA99", "#CC6677", "#117733", "#AA4499", "#DDCC77")
_MARKERS = "osD^vP*X"
Styles = dict[Group, dict[str, Any]]


def agent_styles(groups: list[Group]) -> Styles:
    """One colour an agent in every figure. Its variants differ by their markers."""
    colours = dict(zip(AGENTS, _BUILT_IN, strict=True))
    others = sorted({group.setup.agent for group in groups} - set(AGENTS))
    colours |= zip(others, itertools.cycle(_OTHERS))
    markers, seen = {}, Counter[str]()
    for agent, name in sorted({(group.setup.agent, group.name) for group in groups}):
        markers[agent, name] = _MARKERS[seen[agent] % len(_MARKERS)]
        seen[agent] += 1
    return {
        g: {"color": colours[g.setup.agent], "marker": markers[g.setup.agent, g.name], "ms": 4}
        for g in groups
    }


def literal(name: str) -> str:
    """A user's name as a label, in which Matplotlib finds no formula."""
    return printable(name).replace("$", r"\$")


def bounds_of(task: Task, state: str) -> list[float]:
    """The `state_bounds` of the state of this name, if there is one."""
    names = task.state_names
    return task.state_limits.of(names.index(state)) if state in names else []


def draw_bounds(axes: Axes, task: Task, state: str) -> None:
    for level in bounds_of(task, state):
        axes.axhline(level, color="#B2182B", ls=":", lw=1.4, label="bound")


def plain_log_ticks(axis: Axis, multiples: tuple[int, ...]) -> None:
    """Label these multiples of each power of ten, as plain numbers."""
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def to_bytes(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()


def excess_figure(comparison: Comparison, styles: Styles) -> Figure:
    """Excess cost against the episode: the mean beside its prediction, and the robust centre."""
    groups = [group for group in comparison.groups if group.records]
    figure = Figure(figsize=(9.5, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    levels = []
    for group in groups:
        episodes, costs = group.setup.checkpoints, group.metric("excess_cost")
        mean, error = mean_and_error(costs)
        centre, low, high = bootstrap(interquartile_mean, costs)
        predicted = _drawable(group.metric("predicted_excess").mean(axis=0))
        _band(left, episodes, mean, mean - error, mean + error, styles[group])
        _band(right, episodes, centre, low, high, styles[group])
        left.plot(episodes, predicted, "--", color=styles[group]["color"], lw=1)
        levels += [_drawable(curve) for curve in (mean, centre, predicted)]
    extras = [Line2D([], [], ls="--", lw=1, color="gray", label="predicted")]
    marks = np.array(sorted({mark for group in groups for mark in group.setup.checkpoints}))
    if comparison.limit is not None and comparison.limit.constant > 0:
        name = "limit" if comparison.limit.is_certified else "best design found"
        name += " for least squares" * any(group.may_pass_limit for group in groups)
        levels.append(comparison.limit.constant / marks)
        extras += left.plot(marks, levels[-1], ":", color="black", label=name)
    for axes, title in (
        (left, "mean ± standard error"),
        (right, "interquartile mean, 95% interval"),
    ):
        # Both ranges are given, since there may be no point to take them from.
        axes.set(xlim=(marks[0] / 1.15, marks[-1] * 1.15), ylim=_range(levels))
        axes.set(xscale="log", yscale="log", xlabel="episodes")
        axes.set_title(title, fontsize=10)
        plain_log_ticks(axes.xaxis, (1, 2, 5) if marks[-1] > 10 else tuple(range(1, 10)))
        axes.grid(alpha=0.25)
    left.set_ylabel("excess cost")
    labels = [f"{group.name} ({_census(group)})" for group in groups]
    finish(figure, comparison.system, [styles[group] for group in groups], labels, extras)
    return figure


def _band(
    axes: Axes, episodes: list[int], centre: Array, low: Array, high: Array, style: dict[str, Any]
) -> None:
    axes.plot(episodes, _drawable(centre), **style)
    edges = np.maximum(low, 1e-300), _drawable(high)
    axes.fill_between(episodes, *edges, color=style["color"], alpha=0.18, lw=0)


def _drawable(values: Array) -> Array:
    """A log axis has no place for inf, or for a mean that luck made negative."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _range(curves: list[Array]) -> tuple[float, float]:
    """All the final values, without letting wild early ones flatten them."""
    drawn = [curve[~np.isnan(curve)] for curve in curves if not np.isnan(curve).all()]
    if not drawn:
        return 0.1, 10.0
    values, highest_end = np.concatenate(drawn), max(curve[-1] for curve in drawn)
    return values.min() / 1.5, 1.5 * min(values.max(), 100 * highest_end)


def _census(group: Group) -> str:
    diverged = int(np.isinf(group.metric("excess_cost")).any(axis=1).sum())
    lost = group.failed + group.unfinished + group.damaged
    notes = [f"{diverged} ever diverged"] * bool(diverged) + [f"{lost} missing"] * bool(lost)
    if (broken := np.nansum(group.metric("violations")[:, -1])) > 0:
        notes.append(f"{broken:.0f} episodes out of bounds")
    return ", ".join([f"n={len(group.records)}", *notes])


def finish(
    figure: Figure, title: str, styles: list[dict[str, Any]], names: list[str], extras: list[Line2D]
) -> None:
    """Add the title and the legend."""
    handles = [Line2D([], [], **style) for style in styles] + extras
    labels = [*map(literal, names), *(str(extra.get_label()) for extra in extras)]
    columns = max(1, min(4, 110 // (max(map(len, labels)) + 6)))
    # Labels are set afterwards, since Matplotlib hides any that start with an underscore.
    legend = figure.legend(
        handles, ["."] * len(labels), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, fontsize=9)
    figure.suptitle(literal(title))
