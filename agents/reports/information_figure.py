"""The figure of why an explorer wins: where the task needs information, and where it went."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents.reports.comparison import Comparison
from agents.reports.figures import Styles, finish, literal, plain_log_ticks
from gym_taskexp.checks import Array
from gym_taskexp.information import Uncertainty

_LEAST_INFORMATION = 1e-3
_DIRECTIONS = 4
_LEAST_NEED = 0.01


class Directions(NamedTuple):
    """Combinations of coefficients (rows of `weights`), and the task's share of need for each."""

    weights: Array
    need: Array
    names: list[str]


def task_directions(hessian: Array, covariance: Array, names: Sequence[str]) -> Directions:
    """The largest terms of H̄ = Σ λ a aᵀ, where each a has unit variance under `covariance`.

    Predicted excess is a sum over these, which it is not over single features.
    """
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = spread[:, None] * vectors * np.sqrt(values.clip(1e-14))
    need, axes = np.linalg.eigh(root.T @ hessian @ root)
    share = need / need.sum()
    kept = [k for k in np.argsort(-share)[:_DIRECTIONS] if share[k] >= _LEAST_NEED]
    weights = np.linalg.solve(root.T, axes[:, kept]).T
    leading = np.argsort(-np.abs(weights * spread), axis=1)[:, :2]
    return Directions(weights, share[kept], [", ".join(names[j] for j in row) for row in leading])


def information_figure(comparison: Comparison, styles: Styles) -> Figure | None:
    scorer, limit = comparison.scorer, comparison.limit
    if scorer is None or limit is None or limit.constant == 0:
        return None
    groups, task = [group for group in comparison.groups if group.records], scorer.task
    designs = [
        np.mean([record.covariates for record in group.records], axis=0) / group.setup.episodes
        for group in groups
    ]
    plain = Uncertainty(np.ones(1))
    covariances = np.array([plain.inverse(d, ridge=1e-4)[0] for d in (*designs, limit.covariates)])
    # The covariates are over features, which all rows of `A` share, or else over the parameters.
    is_shared = task.dynamics.is_regression
    labels = list(task.feature_names if is_shared else task.dynamics.parameter_names)
    noise_var = scorer.model.noise_var if is_shared else np.ones(1)
    free = task.belief.free.reshape(task.dynamics.blocks)
    hessian = np.einsum("i,ia,iab,ib->ab", noise_var, free, scorer.hessian, free)
    need = (np.diag(hessian) * np.diag(covariances[-1])).clip(0)
    single = Directions(np.eye(len(need)), need / need.sum(), labels)
    combined = task_directions(hessian, covariances[-1], labels)

    figure = Figure(figsize=(10.5, 5.8), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", height_ratios=(1, 2), width_ratios=(5, 2))
    offsets = np.linspace(-0.35, 0.35, len(groups) + 2)[1:-1]
    for (top, bottom), directions in zip(grid.T, (single, combined), strict=True):
        weights, places = directions.weights, np.arange(len(directions.need))
        variances = np.einsum("ka,gab,kb->gk", weights, covariances, weights)
        information = (variances.min(axis=0) / variances).clip(_LEAST_INFORMATION)
        top.bar(places, 100 * directions.need, color="gray")
        for group, own, offset in zip(groups, information, offsets, strict=False):
            bottom.plot(places + offset, own, ls="", **styles[group] | {"ms": 6})
        best = bottom.plot(places, information[-1], "_", color="black", ms=26, label="best design")
        bottom.set_xticks(places, map(literal, directions.names), rotation=30, ha="right")
        _log_axis(bottom, information.min())
    grid[0, 0].set_title("by feature" if is_shared else "by parameter", fontsize=10)
    grid[0, 1].set_title("by the task's main combinations", fontsize=10)
    grid[0, 0].set_ylabel("the task's need, %")
    grid[1, 0].set_ylabel("each agent's information,\nrelative to the most")
    names = [group.name for group in groups]
    finish(figure, comparison.system, [styles[group] for group in groups], names, best)
    return figure


def _log_axis(axes: Axes, lowest: float) -> None:
    axes.set_yscale("log")
    plain_log_ticks(axes.yaxis, (1, 2, 5) if lowest > 0.02 else (1,))
    axes.grid(axis="y", which="both", alpha=0.2)
