"""The figure of excess cost against the episode: the mean, and the interquartile mean."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.reports.comparison import Comparison
from agents.reports.figures import (
    BELOW_AXIS,
    Style,
    Styles,
    add_title_and_legend,
    legend_entry,
    plain_log_ticks,
)
from agents.reports.statistics import bootstrap, interquartile_mean, mean_and_error
from agents.storage.groups import Group
from gym_taskexp.checks import Array

_PREDICTED: Style = {"ls": "--", "lw": 1}
_LIMIT: Style = {"ls": ":", "color": "black"}
_X_MARGIN = 1.15
_Y_MARGIN = 1.5
_MOST_ABOVE_FINAL = 100  # early values further above the final ones would flatten those


class _Band(NamedTuple):
    centre: Array
    low: Array
    high: Array


def excess_figure(comparison: Comparison, styles: Styles) -> Figure:
    groups = comparison.groups_with_results
    figure = Figure(figsize=(9.5, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    left.set_title("mean ± standard error", fontsize=10)
    right.set_title("interquartile mean, 95% interval", fontsize=10)
    left.set_ylabel("excess cost")

    curves = []
    entries = []
    for group in groups:
        curves += _draw_group(left, right, group, styles[group])
        entries.append(legend_entry(f"{group.name} ({_trial_counts(group)})", styles[group]))
    entries.append(legend_entry("predicted", _PREDICTED | {"color": "gray"}))
    if any((curve <= 0).any() for curve in curves):
        entries.append(legend_entry("0 or less", BELOW_AXIS | {"color": "gray"}))

    episodes = np.unique(np.concatenate([group.setup.checkpoints for group in groups]))
    limit = comparison.limit
    if limit is not None and limit.constant > 0:
        label = "limit" if limit.is_certified else "upper bound on the limit"
        if any(group.may_pass_limit for group in groups):
            label += " for least squares"
        curves.append(limit.constant / episodes)
        left.plot(episodes, curves[-1], **_LIMIT)
        entries.append(legend_entry(label, _LIMIT))

    for axes in (left, right):
        _set_log_axes(axes, episodes, curves)
    add_title_and_legend(figure, comparison.system, entries)
    return figure


def _draw_group(left: Axes, right: Axes, group: Group, style: Style) -> list[Array]:
    """Returns the curves that it drew."""
    episodes = np.array(group.setup.checkpoints)
    excess = group.metric("excess_cost")
    mean, error = mean_and_error(excess)
    interquartile = _Band(*bootstrap(interquartile_mean, excess))
    predicted = group.metric("predicted_excess").mean(axis=0)
    _draw_band(left, episodes, _Band(mean, mean - error, mean + error), style)
    _draw_band(right, episodes, interquartile, style)
    left.plot(episodes, _drawable(predicted), color=style["color"], **_PREDICTED)
    return [mean, interquartile.centre, _drawable(predicted)]


def _draw_band(axes: Axes, episodes: Array, band: _Band, style: Style) -> None:
    colour = style["color"]
    axes.plot(episodes, _drawable(band.centre), **style)
    # An interval that reaches 0 or inf runs off the axes.
    low = np.maximum(band.low, 1e-300)
    high = np.where(np.isfinite(band.centre), np.minimum(band.high, 1e100), np.nan)
    axes.fill_between(episodes, low, _drawable(high), color=colour, alpha=0.18, lw=0)
    off_axis = episodes[band.centre <= 0]
    if off_axis.size:
        along_bottom = axes.get_xaxis_transform()
        axes.plot(off_axis, 0 * off_axis, transform=along_bottom, color=colour, **BELOW_AXIS)


def _drawable(values: Array) -> Array:
    """A log axis has no place for inf, or for a mean that Monte Carlo error made negative."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _set_log_axes(axes: Axes, episodes: Array, curves: list[Array]) -> None:
    # Both ranges are given, since there may be no point to take them from.
    axes.set(xlim=(episodes[0] / _X_MARGIN, episodes[-1] * _X_MARGIN), ylim=_y_range(curves))
    axes.set(xscale="log", yscale="log", xlabel="episodes")
    plain_log_ticks(axes.xaxis, (1, 2, 5) if episodes[-1] > 10 else tuple(range(1, 10)))
    axes.grid(alpha=0.25)


def _y_range(curves: list[Array]) -> tuple[float, float]:
    points = [curve[~np.isnan(_drawable(curve))] for curve in curves]
    points = [curve for curve in points if curve.size]
    if not points:
        return 0.1, 10.0
    values = np.concatenate(points)
    highest_final = max(curve[-1] for curve in points)
    top = min(values.max(), _MOST_ABOVE_FINAL * highest_final)
    return values.min() / _Y_MARGIN, top * _Y_MARGIN


def _trial_counts(group: Group) -> str:
    """Such as "n=20, 1 ever diverged"."""
    counts = {
        "ever diverged": int(np.isinf(group.metric("excess_cost")).any(axis=1).sum()),
        "missing": group.failed + group.unfinished + group.damaged,
        "episodes out of bounds": int(np.nansum(group.metric("violations")[:, -1])),
    }
    notes = [f"{count} {what}" for what, count in counts.items() if count]
    shares = group.metric("controller_broken_share")[:, -1]
    if np.nansum(shares):
        notes.append(f"controller breaks a limit in {np.nanmean(shares):.1%}")
    return ", ".join([f"n={len(group.records)}", *notes])
