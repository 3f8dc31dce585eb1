"""The report of `evaluate`: from a folder of runs to tables and figures."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np

from agents.lookup.sources import digest
from agents.reports import rescoring
from agents.reports.comparison import DEFAULT_BASELINE, Comparison
from agents.reports.excess_figure import excess_figure
from agents.reports.figures import Styles, agent_styles, to_bytes
from agents.reports.information_figure import information_figure
from agents.reports.statistics import interquartile_mean, mean_and_error
from agents.reports.summary_table import summary_table
from agents.reports.tables import Row, csv_table
from agents.running.progress import counted
from agents.storage import legacy_outputs
from agents.storage.groups import Group, load_groups
from agents.storage.outputs import Output
from agents.storage.settings import slug
from gym_taskexp.checks import unknown


def write_report(
    root: Path,
    out: Path,
    *,
    baseline: str | None = None,
    target: float | None = None,
    file_format: str = "png",
    rescore: bool = True,
) -> list[str]:
    """Replace the report in `out`, whole or not at all, and return a table for each system."""
    groups, problems = load_groups(root)
    names = {group.name for group in groups} | {group.setup.label for group in groups}
    if baseline is not None and baseline not in names:
        raise unknown("baseline", baseline, sorted(names))
    output = Output(out, "report", legacy_outputs.is_report)
    output.check("summary.csv", "curves.csv")
    for problem in problems:
        warnings.warn(problem, stacklevel=2)

    styles = agent_styles(groups)
    stems = _file_stems([group.setup.system for group in groups])
    files: dict[str, bytes] = {}
    summary: list[Row] = []
    tables = []
    for system in counted(list(stems), "reporting on the systems"):
        comparison = Comparison(system, [group for group in groups if group.setup.system == system])
        if comparison.groups_with_results:
            if rescore:
                rescoring.rescore(comparison)
            files |= _figure_files(comparison, styles, stems[system], file_format)
        rows = comparison.rows(baseline or DEFAULT_BASELINE, target)
        tables.append(summary_table(comparison, rows))
        summary += rows
    files["summary.csv"] = csv_table(summary)
    files["curves.csv"] = csv_table([row for group in groups for row in _curve_rows(group)])
    output.write(files, whole=True)
    return tables


def _file_stems(systems: list[str]) -> dict[str, str]:
    """A name for each system's files, distinct even where the file system ignores case."""
    stems = {}
    taken = set()
    for system in dict.fromkeys(systems):
        stem = slug(system)
        if stem.lower() in taken:
            stem += digest(os.fsencode(system))
        taken.add(stem.lower())
        stems[system] = stem
    return stems


def _figure_files(
    comparison: Comparison, styles: Styles, stem: str, file_format: str
) -> dict[str, bytes]:
    figures = {
        "excess": excess_figure(comparison, styles),
        "information": information_figure(comparison, styles),
    }
    return {
        f"{stem}-{name}.{file_format}": to_bytes(figure, file_format)
        for name, figure in figures.items()
        if figure is not None
    }


def _curve_rows(group: Group) -> list[Row]:
    """The group's rows of curves.csv, one a checkpoint."""
    if not group.records:
        return []
    excess = group.metric("excess_cost")
    mean, error = mean_and_error(excess)
    columns = {
        "episode": group.setup.checkpoints,
        "excess_cost": mean,
        "excess_cost_se": error,
        "iqm": interquartile_mean(excess),
        "predicted_excess": group.metric("predicted_excess").mean(axis=0),
        "diverged": np.isposinf(excess).sum(axis=0),
    }
    for name in ("violations", "controller_broken_share"):
        recorded = np.ma.masked_invalid(group.metric(name))
        if recorded.count():
            columns[name] = recorded.mean(axis=0).filled(np.nan)
    names = {"system": group.setup.system, "agent": group.name, "trials": len(excess)}
    return [
        names | {name: column[checkpoint] for name, column in columns.items()}
        for checkpoint in range(len(mean))
    ]
