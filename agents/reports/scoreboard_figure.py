"""The benchmark's one figure: a panel for each system, and in it a line for each agent."""

from __future__ import annotations

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import CARETLEFTBASE, CARETRIGHTBASE

from agents.registry import AGENTS
from agents.reports.figures import ALARM_COLOUR, Style, legend_entry, literal, plain_log_ticks
from agents.reports.tables import Row

_MAX_COLUMNS = 4
_X_MARGIN = 2.5
_FAINT = 0.3
_TASK_DRIVEN_COLOUR = "#0072B2"
_USERS_COLOUR = "#009E73"
_BASELINE_COLOUR = "#E69F00"
_PLAIN_COLOUR = "#555555"
_PREDICTED: Style = {"marker": "D", "ms": 3.5, "mfc": "white", "mew": 0.9, "ls": "", "zorder": 4}
_CUT_OFF: Style = {"ms": 4, "ls": "", "clip_on": False}


def scoreboard_figure(rows: list[Row], baseline: str) -> Figure:
    systems = list(dict.fromkeys(row["system"] for row in rows))
    colours = {row["agent"]: _colour(row["agent"], baseline) for row in rows}
    panel_count = len(systems) + 1  # the legend takes a panel
    columns = min(_MAX_COLUMNS, panel_count)
    lines = math.ceil(panel_count / columns)
    panel_height = max(2.2, 0.7 + 0.215 * len(colours))
    figure = Figure(figsize=(1.6 + 2.4 * columns, 0.4 + lines * panel_height), layout="constrained")
    panels = figure.subplots(lines, columns, squeeze=False, gridspec_kw={"wspace": 0.07}).ravel()
    for index, system in enumerate(systems):
        system_rows = [row for row in rows if row["system"] == system]
        _draw_panel(panels[index], system_rows, colours, baseline)
        _label_agents(panels[index], colours, is_shown=index % columns == 0)
    for axes in panels[len(systems) :]:
        axes.set_axis_off()
    _draw_legend(panels[len(systems)])
    figure.suptitle("Excess control cost after exploring: further left is better", fontsize=13)
    return figure


def _colour(agent: str, baseline: str) -> str:
    if agent.startswith("task_driven"):
        return _TASK_DRIVEN_COLOUR
    if agent == baseline:
        return _BASELINE_COLOUR
    return _PLAIN_COLOUR if agent in AGENTS else _USERS_COLOUR


def _draw_panel(axes: Axes, rows: list[Row], colours: dict[str, str], baseline: str) -> None:
    _set_axes(axes, rows)
    for y, row in enumerate(rows):
        colour = colours[row["agent"]]
        if y % 2 == 0:
            axes.axhspan(y - 0.5, y + 0.5, color="#F3F3F3", lw=0, zorder=0)
        _draw_mean(axes, y, row, colour)
        if row["agent"] == baseline and _is_drawable(row["excess_cost"]):
            axes.axvline(row["excess_cost"], color=colour, ls="--", lw=1)
        if _is_drawable(row["predicted_excess"]):
            axes.plot(row["predicted_excess"], y, color=colour, **_PREDICTED)
        _annotate(axes, y, row)
    axes.text(1.02, 1.01, "n", transform=axes.transAxes, size=8, c=_PLAIN_COLOUR, style="italic")
    title = literal(rows[0]["system"])
    lengths = {row["episodes"] for row in rows if not math.isnan(row["episodes"])}
    if len(lengths) == 1:
        title += f", {lengths.pop()} episodes"
    axes.set_title(title, fontsize=11, loc="left")


def _set_axes(axes: Axes, rows: list[Row]) -> None:
    values = [row[key] for row in rows for key in ("excess_cost", "predicted_excess")]
    drawable = [value for value in values if _is_drawable(value)] or [1.0]
    left = min(drawable) / _X_MARGIN
    right = max(drawable) * _X_MARGIN
    axes.set(xscale="log", xlim=(left, right), ylim=(len(rows) - 0.4, -0.6))
    plain_log_ticks(axes.xaxis, _tick_multiples(decades=math.log10(right / left)), most=5)
    axes.tick_params(axis="x", labelsize=8.5)
    axes.spines[["top", "right", "left"]].set_visible(False)


def _tick_multiples(decades: float) -> tuple[int, ...]:
    if decades > 2.3:
        return (1,)
    return (1, 3) if decades > 1.2 else (1, 2, 5)


def _draw_mean(axes: Axes, y: int, row: Row, colour: str) -> None:
    left, right = axes.get_xlim()
    mean = row["excess_cost"]
    if mean <= 0:  # by Monte Carlo error, and a log axis has no place for it
        axes.plot(left, y, "<", color=colour, clip_on=False)
    if not _is_drawable(mean):
        return
    low, high = row["excess_cost_low"], row["excess_cost_high"]
    ends = max(low, left), min(high, right)
    axes.plot(ends, (y, y), color=colour, lw=1.3, alpha=0.6, solid_capstyle="butt")
    if low < left:
        axes.plot(left, y, color=colour, marker=CARETLEFTBASE, **_CUT_OFF)
    if high > right:
        axes.plot(right, y, color=colour, marker=CARETRIGHTBASE, **_CUT_OFF)
    axes.plot(mean, y, "o", color=colour, ms=7, mew=0, alpha=_FAINT if math.isnan(low) else 1)


def _annotate(axes: Axes, y: int, row: Row) -> None:
    """Write the number of trials beside the panel, and what went wrong inside it."""
    across = axes.get_yaxis_transform()
    axes.text(1.02, y, str(row["trials"]), transform=across, va="center", size=8, c=_PLAIN_COLOUR)
    note = _note(row)
    if not note:
        return
    left, right = axes.get_xlim()
    mean_is_on_right = math.sqrt(left * right) < row["excess_cost"] < math.inf
    x, side = (0.02, "left") if mean_is_on_right else (0.98, "right")
    colour = ALARM_COLOUR if row["trials"] or row["failed"] else "#888888"
    axes.text(x, y, note, transform=across, va="center", ha=side, size=7.5, c=colour)


def _note(row: Row) -> str:
    notes = [f"{row[kind]} {kind}" for kind in ("diverged", "failed") if row[kind]]
    if row["violations"] > 0:
        notes.append(f"{row['violations']} out of bounds")
    if not notes and row["trials"] == 0:
        return "cannot run" if row["refusal"] else "no trials"
    return ", ".join(notes)


def _label_agents(axes: Axes, colours: dict[str, str], is_shown: bool) -> None:
    axes.set_yticks(range(len(colours)), map(literal, colours), fontsize=10)
    axes.tick_params(axis="y", length=0, labelleft=is_shown)
    for label, colour in zip(axes.get_yticklabels(), colours.values(), strict=False):
        label.set(color=colour, fontweight="normal" if colour == _PLAIN_COLOUR else "bold")


def _draw_legend(axes: Axes) -> None:
    styles: dict[str, Style] = {
        "realised mean, 95% interval": {"marker": "o"},
        "too few trials for one": {"marker": "o", "ls": "", "mew": 0, "alpha": _FAINT},
        "runs off the axis": _CUT_OFF | {"marker": CARETLEFTBASE},
        "predicted from the data": _PREDICTED,
        "Gaussian inputs": {"color": _BASELINE_COLOUR, "ls": "--", "lw": 1},
        "trials": {"marker": "$n$", "ls": "", "mew": 0.1},
    }
    plain: Style = {"color": _PLAIN_COLOUR}
    entries = [legend_entry(label, plain | style) for label, style in styles.items()]
    axes.legend(handles=entries, loc="center", frameon=False, labelspacing=1.0)


def _is_drawable(value: float) -> bool:
    return 0 < value < math.inf
