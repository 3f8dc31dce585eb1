"""What all figures share: colours, labels, ticks, the legend, and saving."""

from __future__ import annotations

import io
import itertools
from collections import Counter
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWNBASE
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from agents.registry import AGENTS
from agents.reports.tables import printable
from agents.storage.groups import Group
from gym_taskexp.task import Task

Style = dict[str, Any]  # keywords of `Axes.plot`
Styles = dict[Group, Style]

ALARM_COLOUR = "#B2182B"
# For a value that is off the bottom of its axis, and is drawn there as an upper bound.
BELOW_AXIS: Style = {"marker": CARETDOWNBASE, "ms": 7, "ls": "", "clip_on": False}
# Okabe and Ito's palette for the built-in agents, and Paul Tol's muted one for a user's.
_BUILT_IN_COLOURS = (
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
_OTHER_COLOURS = ("#332288", "#44AA99", "#CC6677", "#117733", "#AA4499", "#DDCC77")
_MARKERS = "osD^vP*X"
_LEGEND_CHARACTERS = 110  # across a figure
_LEGEND_HANDLE_CHARACTERS = 6
_MAX_LEGEND_COLUMNS = 4


def agent_styles(groups: list[Group]) -> Styles:
    """One colour an agent in every figure. Its variants differ by their markers."""
    colours = dict(zip(AGENTS, _BUILT_IN_COLOURS, strict=True))
    users_agents = sorted({group.setup.agent for group in groups} - set(AGENTS))
    colours |= zip(users_agents, itertools.cycle(_OTHER_COLOURS))
    styles = {}
    variants = Counter[str]()
    for agent, name in sorted({(group.setup.agent, group.name) for group in groups}):
        marker = _MARKERS[variants[agent] % len(_MARKERS)]
        styles[agent, name] = {"color": colours[agent], "marker": marker, "ms": 4}
        variants[agent] += 1
    return {group: styles[group.setup.agent, group.name] for group in groups}


def literal(name: str) -> str:
    """A user's name as a label, in which Matplotlib finds no formula."""
    return printable(name).replace("$", r"\$")


def bounds_of(task: Task, state: str) -> list[float]:
    """The bounds of the state or output of this name. With no `measure`, those are the same."""
    names = {state}
    if task.dynamics.reads_state and state in task.state_names:
        names.add(task.output_names[task.state_names.index(state)])
    return sorted({bound for name in names for bound in task.constraint_rows.bounds_of(name)})


def draw_bounds(axes: Axes, task: Task, state: str) -> None:
    for level in bounds_of(task, state):
        axes.axhline(level, color=ALARM_COLOUR, ls=":", lw=1.4, label="bound")


def plain_log_ticks(axis: Axis, multiples: tuple[int, ...], most: int | None = None) -> None:
    """Label these multiples of each power of ten as plain numbers, in at `most` so many decades."""
    axis.set_major_locator(LogLocator(subs=multiples, numticks=most))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend_entry(label: str, style: Style) -> Line2D:
    return Line2D([], [], label=label, **style)


def add_title_and_legend(figure: Figure, title: str, entries: list[Line2D]) -> None:
    labels = [literal(str(entry.get_label())) for entry in entries]
    column_width = max(map(len, labels)) + _LEGEND_HANDLE_CHARACTERS
    columns = max(1, min(_MAX_LEGEND_COLUMNS, _LEGEND_CHARACTERS // column_width))
    # The labels are set afterwards, since Matplotlib hides any that start with an underscore.
    placeholders = ["."] * len(labels)
    legend = figure.legend(
        entries, placeholders, loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, fontsize=9)
    figure.suptitle(literal(title))


def to_bytes(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()
