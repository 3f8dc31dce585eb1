"""`evaluate`: from a folder of runs to tables and figures."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np

from agents.lookup.sources import digest
from agents.reports import figures
from agents.reports.comparison import Comparison, Row
from agents.reports.information_figure import information_figure
from agents.reports.statistics import interquartile_mean, mean_and_error
from agents.reports.tables import csv_table, describe_limit, number, printable, terminal_table
from agents.running.progress import Progress, unwatched
from agents.storage import unlisted
from agents.storage.loading import Group, load_groups
from agents.storage.outputs import Output
from agents.storage.settings import slug
from gym_taskexp.checks import InputError, real_number, unknown

DEFAULT_BASELINE = "gaussian"
_PASSES_LIMIT = (
    "The limit binds estimators that know nothing of the model's structure; "
    "estimator=adaptive learns some, and may pass it."
)


def write_report(
    root: Path,
    out: Path,
    *,
    baseline: str | None = None,
    target: float | None = None,
    file_format: str = "png",
    rescore: bool = True,
    progress: Progress = unwatched,
) -> list[str]:
    """Replace the report in `out`, whole or not at all, and return a table for each system."""
    if target is not None:
        real_number("--target", target)
    groups, problems = load_groups(root)
    names = sorted({name for group in groups for name in (group.name, group.setup.label)})
    if baseline is not None and baseline not in names:
        raise unknown("baseline", baseline, names)
    output = Output(out, "report", unlisted.is_report)
    output.check("summary.csv", "curves.csv")
    files: dict[str, bytes] = {}
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    styles, rows, tables, stems = figures.agent_styles(groups), [], [], set()
    for system in dict.fromkeys(group.setup.system for group in groups):
        comparison = Comparison(system, [g for g in groups if g.setup.system == system])
        has_results = any(group.records for group in comparison.groups)
        if rescore and has_results:
            try:
                comparison.rescore(progress)
            except InputError as error:
                warnings.warn(f"{system} keeps its recorded scores: {error}", stacklevel=2)
        own_rows = comparison.rows(baseline or DEFAULT_BASELINE, target)
        tables.append(f"{_heading(comparison, own_rows)}\n{terminal_table(own_rows)}")
        if comparison.limit is not None and any(g.may_pass_limit for g in comparison.groups):
            tables[-1] += f"\n{_PASSES_LIMIT}"
        rows += own_rows
        stem = slug(system) + (digest(os.fsencode(system)) if slug(system).lower() in stems else "")
        stems.add(stem.lower())  # some file systems ignore case
        drawers = {"excess": figures.excess_figure, "information": information_figure}
        for name, draw in drawers.items():
            if has_results and (figure := draw(comparison, styles)) is not None:
                files[f"{stem}-{name}.{file_format}"] = figures.to_bytes(figure, file_format)
    files["summary.csv"] = csv_table(rows)
    files["curves.csv"] = csv_table([row for group in groups for row in _curve_rows(group)])
    output.write(files, whole=True)
    return tables


def _heading(comparison: Comparison, rows: list[Row]) -> str:
    parts = [printable(comparison.system)]
    if comparison.limit is not None:
        parts.append(f"limit c / episodes, {describe_limit(comparison.limit)}")
        if comparison.scorer is not None and comparison.scorer.task.is_guarded:
            parts[-1] += " with no state_bounds or max_change"
    parts += {f"baseline {printable(row['baseline'])}" for row in rows if "baseline" in row}
    parts += {f"target {number(row['target'])}" for row in rows if "target" in row}
    return " | ".join(parts)


def _curve_rows(group: Group) -> list[Row]:
    if not group.records:
        return []
    costs = group.metric("excess_cost")
    mean, error = mean_and_error(costs)
    columns = {
        "episode": group.setup.checkpoints,
        "excess_cost": mean,
        "excess_cost_se": error,
        "iqm": interquartile_mean(costs),
        "predicted_excess": group.metric("predicted_excess").mean(axis=0),
        "diverged": (costs == float("inf")).sum(axis=0),
    }
    if not np.isnan(violations := group.metric("violations")).all():
        columns["violations"] = np.nanmean(violations, axis=0)
    names = {"system": group.setup.system, "agent": group.name, "trials": len(costs)}
    return [
        names | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]
