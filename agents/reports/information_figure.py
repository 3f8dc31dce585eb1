"""The figure of why an explorer wins: where the task needs information, and where it went.

Along a direction in the parameters, the task's need is the Hessian times the best design's
variance, and an agent's information is one over its own variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.design.objectives import UNIT_NOISE
from agents.reports.comparison import Comparison
from agents.reports.figures import (
    BELOW_AXIS,
    Style,
    Styles,
    add_title_and_legend,
    legend_entry,
    literal,
    plain_log_ticks,
)
from agents.storage.groups import Group
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import covariance_root
from gym_taskexp.scoring import Scorer

_INFORMATION_FLOOR = 1e-3
_MAX_DIRECTIONS = 4
_LEAST_NEED = 0.01
_RIDGE = 1e-4
_BEST_DESIGN: Style = {"marker": "_", "ls": "", "color": "black", "ms": 26}


class Combinations(NamedTuple):
    """Combinations of coefficients (rows of `weights`), and the task's share of need for each."""

    weights: Array
    need: Array
    names: list[str]


def task_directions(hessian: Array, covariance: Array, names: Sequence[str]) -> Combinations:
    """The largest terms of H̄ = Σ λ a aᵀ, where each a has unit variance under `covariance`.

    With covariance = R Rᵀ and Rᵀ H̄ R = Σ λ v vᵀ, they are a = R⁻ᵀ v = H̄ R v / λ. Predicted excess
    is a sum over these, which it is not over single features. Two leading features name each.
    """
    root = covariance_root(covariance)
    need, eigenvectors = np.linalg.eigh(root.T @ hessian @ root)
    share = need / need.sum()
    largest = [k for k in np.argsort(-share)[:_MAX_DIRECTIONS] if share[k] >= _LEAST_NEED]
    weights = (hessian @ root @ eigenvectors[:, largest] / need[largest]).T
    std = np.sqrt(np.diag(covariance))
    leading = np.argsort(-np.abs(weights * std), axis=1)[:, :2]
    labels = [", ".join(names[index] for index in pair) for pair in leading]
    return Combinations(weights, share[largest], labels)


def information_figure(comparison: Comparison, styles: Styles) -> Figure | None:
    """None if there is no best design to compare with."""
    scorer = comparison.scorer
    limit = comparison.limit
    if scorer is None or limit is None or limit.constant == 0:
        return None
    groups = comparison.groups_with_results
    designs = [_covariates_per_episode(group) for group in groups] + [limit.covariates]
    covariances = np.array([UNIT_NOISE.inverse(design, ridge=_RIDGE)[0] for design in designs])
    best_covariance = covariances[-1]
    kind, names, hessian = _coordinates(scorer)
    need = (np.diag(hessian) * np.diag(best_covariance)).clip(0)
    columns = {
        f"by {kind}": Combinations(np.eye(len(need)), need / need.sum(), names),
        "by the task's main combinations": task_directions(hessian, best_covariance, names),
    }

    figure = Figure(figsize=(10.5, 5.8), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", height_ratios=(1, 2), width_ratios=(5, 2))
    grid[0, 0].set_ylabel("the task's need, %")
    grid[1, 0].set_ylabel("each agent's information,\nrelative to the most")
    is_any_floored = False
    for (top, bottom), (title, directions) in zip(grid.T, columns.items(), strict=True):
        top.set_title(title, fontsize=10)
        top.bar(range(len(directions.need)), 100 * directions.need, color="gray")
        variances = np.einsum("ka,gab,kb->gk", directions.weights, covariances, directions.weights)
        information = variances.min(axis=0) / variances
        _draw_information(bottom, information, directions.names, [styles[g] for g in groups])
        is_any_floored |= bool((information < _INFORMATION_FLOOR).any())

    entries = [legend_entry(group.name, styles[group]) for group in groups]
    entries.append(legend_entry("best design", _BEST_DESIGN))
    if is_any_floored:
        entries.append(legend_entry(f"below {_INFORMATION_FLOOR}", BELOW_AXIS | {"color": "gray"}))
    add_title_and_legend(figure, comparison.system, entries)
    return figure


def _covariates_per_episode(group: Group) -> Array:
    return np.mean([record.covariates for record in group.records], axis=0) / group.setup.episodes


def _coordinates(scorer: Scorer) -> tuple[str, list[str], Array]:
    """What the covariates are over, the names of those, and the Hessian H̄ in them."""
    task = scorer.task
    if task.dynamics.is_regression:  # all rows of `A` share the features
        kind = "feature"
        names = task.feature_names
        noise_var = scorer.model.noise_var
    else:
        kind = "parameter"
        names = task.dynamics.parameter_names
        noise_var = np.ones(1)
    free = task.belief.free.reshape(task.dynamics.blocks)
    hessian = np.einsum("i,ia,iab,ib->ab", noise_var, free, scorer.hessian, free)
    return kind, list(names), hessian


def _draw_information(
    axes: Axes, information: Array, names: list[str], styles: list[Style]
) -> None:
    """`information` has a row for each agent's style, and a last one for the best design."""
    offsets = np.linspace(-0.35, 0.35, len(styles) + 2)[1:-1]
    for row, offset, style in zip(information[:-1], offsets, styles, strict=True):
        _draw_points(axes, row, offset, style | {"ms": 6, "ls": ""})
    _draw_points(axes, information[-1], 0.0, _BEST_DESIGN)
    axes.set_xticks(range(len(names)), map(literal, names), rotation=30, ha="right")
    axes.set_yscale("log")
    plain_log_ticks(axes.yaxis, (1, 2, 5) if information.min() > 0.02 else (1,))
    axes.grid(axis="y", which="both", alpha=0.2)


def _draw_points(axes: Axes, information: Array, offset: float, style: Style) -> None:
    places = np.arange(len(information)) + offset
    is_floored = information < _INFORMATION_FLOOR
    axes.plot(places[~is_floored], information[~is_floored], **style)
    if is_floored.any():
        floor = np.full(is_floored.sum(), _INFORMATION_FLOOR)
        axes.plot(places[is_floored], floor, color=style["color"], **BELOW_AXIS)
