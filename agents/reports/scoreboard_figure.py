"""The benchmark's one figure: a panel for each system, and in it a line for each agent."""

from __future__ import annotations

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.registry import AGENTS
from agents.reports.comparison import Row
from agents.reports.figures import literal, plain_log_ticks

_COLUMNS, _FAINT = 4, 0.3
_OURS, _OWN, _BASELINE, _OTHER, _ALARM = "#0072B2", "#009E73", "#E69F00", "#555555", "#B2182B"
_PREDICTED = {"marker": "D", "ms": 3.5, "mfc": "white", "mew": 0.9, "ls": "", "zorder": 4}


def scoreboard_figure(rows: list[Row], baseline: str) -> Figure:
    systems, agents = (list(dict.fromkeys(row[key] for row in rows)) for key in ("system", "agent"))
    columns = min(_COLUMNS, len(systems) + 1)  # the legend takes a panel
    lines = math.ceil((len(systems) + 1) / columns)
    size = 1.6 + 2.4 * columns, 0.4 + lines * max(2.2, 0.7 + 0.215 * len(agents))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(lines, columns, squeeze=False, gridspec_kw={"wspace": 0.07}).ravel()
    colours = {agent: _colour(agent, baseline) for agent in agents}
    for index, system in enumerate(systems):
        axes = panels[index]
        _panel(axes, [row for row in rows if row["system"] == system], colours, baseline)
        axes.set_yticks(range(len(agents)), map(literal, agents), fontsize=10)
        axes.tick_params(axis="y", length=0, labelleft=index % columns == 0)
        for label, colour in zip(axes.get_yticklabels(), colours.values(), strict=False):
            label.set(color=colour, fontweight="normal" if colour == _OTHER else "bold")
    for axes in panels[len(systems) :]:
        axes.set_axis_off()
    _legend(panels[len(systems)])
    figure.suptitle("Excess control cost after exploring: further left is better", fontsize=13)
    return figure


def _colour(agent: str, baseline: str) -> str:
    if agent.startswith("task_driven"):
        return _OURS
    return _BASELINE if agent == baseline else _OTHER if agent in AGENTS else _OWN


def _panel(axes: Axes, rows: list[Row], colours: dict[str, str], baseline: str) -> None:
    values = [row[key] for row in rows for key in ("excess_cost", "predicted_excess")]
    drawn = [value for value in values if 0 < value < math.inf] or [1.0]
    left, right = min(drawn) / 2.5, max(drawn) * 2.5
    axes.set(xscale="log", xlim=(left, right), ylim=(len(rows) - 0.4, -0.6))
    beside = axes.get_yaxis_transform()
    for y, row in enumerate(rows):
        colour, mean = colours[row["agent"]], row["excess_cost"]
        if y % 2 == 0:
            axes.axhspan(y - 0.5, y + 0.5, color="#F3F3F3", lw=0, zorder=0)
        if 0 < mean < math.inf:
            ends = max(row["excess_cost_low"], left), min(row["excess_cost_high"], right)
            axes.plot(ends, (y, y), color=colour, lw=1.3, alpha=0.6, solid_capstyle="butt")
            is_sure = not math.isnan(row["excess_cost_low"])
            axes.plot(mean, y, "o", color=colour, ms=7, mew=0, alpha=1 if is_sure else _FAINT)
            if row["agent"] == baseline:
                axes.axvline(mean, color=colour, ls="--", lw=1)
        elif mean <= 0:  # by luck, and a log axis has no place for it
            axes.plot(left, y, "<", color=colour, clip_on=False)
        if 0 < row["predicted_excess"] < math.inf:
            axes.plot(row["predicted_excess"], y, color=colour, **_PREDICTED)  # type: ignore[arg-type]
        axes.text(1.02, y, str(row["trials"]), transform=beside, va="center", size=8, c=_OTHER)
        if note := _note(row):
            is_right = not math.sqrt(left * right) < mean < math.inf  # away from the mean's mark
            x, side = (0.98, "right") if is_right else (0.02, "left")
            shade = _ALARM if row["trials"] or row["failed"] else "#888888"
            axes.text(x, y, note, transform=beside, va="center", ha=side, size=7.5, c=shade)
    axes.text(1.02, 1.01, "n", transform=axes.transAxes, size=8, c=_OTHER, style="italic")
    episodes = {row["episodes"] for row in rows if not math.isnan(row["episodes"])}
    length = f", {episodes.pop()} episodes" if len(episodes) == 1 else ""
    axes.set_title(literal(rows[0]["system"]) + length, fontsize=11, loc="left")
    decades = math.log10(right / left)
    plain_log_ticks(axes.xaxis, (1,) if decades > 2.3 else (1, 3) if decades > 1.2 else (1, 2, 5))
    axes.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    axes.tick_params(axis="x", labelsize=8.5)
    axes.spines[["top", "right", "left"]].set_visible(False)


def _note(row: Row) -> str:
    notes = [f"{row[kind]} {kind}" for kind in ("diverged", "failed") if row[kind]]
    if row["violations"] > 0:
        notes.append(f"{row['violations']} out of bounds")
    if not (notes or row["trials"]):
        return "cannot run" if row["refusal"] else "no trials"
    return ", ".join(notes)


def _legend(axes: Axes) -> None:
    handles = {
        "realised mean, 95% interval": Line2D([], [], c=_OTHER, marker="o"),
        "too few trials for one": Line2D([], [], c=_OTHER, marker="o", ls="", mew=0, alpha=_FAINT),
        "predicted from the data": Line2D([], [], c=_OTHER, **_PREDICTED),  # type: ignore[arg-type]
        "Gaussian inputs": Line2D([], [], c=_BASELINE, ls="--", lw=1),
        "trials": Line2D([], [], c=_OTHER, ls="", marker="$n$", mew=0.1),
    }
    axes.legend(handles.values(), handles, loc="center", frameon=False, labelspacing=1.0)
