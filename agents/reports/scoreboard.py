"""The benchmark's one table: a row for every agent on every system, with trials or without."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents.registry import AGENTS
from agents.reports.cells import controller_breaks, mishaps, with_interval, with_share
from agents.reports.comparison import Comparison, censored_columns, last_mean, paired_curves
from agents.reports.figures import to_bytes
from agents.reports.ratios import episode_ratio
from agents.reports.scoreboard_figure import scoreboard_figure
from agents.reports.statistics import FEW_TRIALS, mean_interval
from agents.reports.tables import Row, csv_table, markdown, number
from agents.storage.groups import Group, load_groups
from agents.storage.outputs import Output
from gym_taskexp.checks import InputError
from gym_taskexp.systems import ENV_IDS

# The columns of table.csv, as they are for an agent that has no trials.
_EMPTY_ROW: Row = {
    "system": "",
    "agent": "",
    "episodes": math.nan,
    "trials": 0,
    "diverged": 0,
    "failed": 0,
    "unfinished": 0,
    "damaged": 0,
    "excess_cost": math.nan,
    "excess_cost_low": math.nan,
    "excess_cost_high": math.nan,
    "median": math.nan,
    "predicted_excess": math.nan,
    "episode_ratio": math.nan,
    "episode_ratio_low": math.nan,
    "episode_ratio_high": math.nan,
    "episode_ratio_is_bound": math.nan,
    "pairs": math.nan,
    "predicted_episode_ratio": math.nan,
    "predicted_episode_ratio_is_bound": math.nan,
    "violations": math.nan,
    "violations_share": math.nan,
    "seconds": math.nan,
    "refusal": "",
    "episode_ratio_bound": "",
    "episode_ratio_low_is_bound": math.nan,
    "episode_ratio_high_is_bound": math.nan,
    "predicted_episode_ratio_bound": "",
    "target_met_in_warmup": math.nan,
    "controller_broken_share": math.nan,
}
_EPISODE_RATIO_INTERVAL = (
    "episode_ratio_low",
    "episode_ratio_high",
    "episode_ratio_low_is_bound",
    "episode_ratio_high_is_bound",
)


@dataclass(frozen=True)
class Scoreboard:
    """The benchmark's results. As text, it is table.md.

    Attributes:
        rows: Those of table.csv, with NaN for a missing number.
        baseline: The agent that the ratios are to.
        failures: A line for each trial that failed just now.
    """

    rows: list[Row]
    baseline: str
    failures: list[str]

    def __str__(self) -> str:
        return markdown([_cells(row) for row in self.rows], left=("system", "agent", "notes"))

    def figure(self) -> Figure:
        """The plot that figure.png holds."""
        return scoreboard_figure(self.rows, self.baseline)


def check_folder(root: Path) -> None:
    """Refuse, before the slow work, a folder where the results would replace a user's files."""
    Output(root, "benchmark").check("table.md", "table.csv", "figure.png")


def write_scoreboard(root: Path, baseline: str, failures: list[str]) -> Scoreboard:
    """From the recorded scores, so that it loads no env and none of the user's code."""
    if not any(root.glob("*/*/plan.json")):
        raise InputError(f"{root} holds no benchmark: run `taskexp benchmark --out {root}` first")
    groups, problems = load_groups(root)
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    scoreboard = Scoreboard(_rows(groups, baseline), baseline, failures)
    files = {
        "table.md": f"{scoreboard}\n".encode(),
        "table.csv": csv_table(scoreboard.rows),
        "figure.png": to_bytes(scoreboard.figure(), "png"),
    }
    Output(root, "benchmark").write(files)
    return scoreboard


def _rows(groups: list[Group], baseline: str) -> list[Row]:
    _name_versions(groups)
    by_agent = sorted(groups, key=lambda g: (_rank(g.setup.agent, list(AGENTS)), g.name))
    agents = dict.fromkeys(group.name for group in by_agent)
    systems = {group.setup.system for group in groups}
    rows = []
    for system in sorted(systems, key=lambda name: (_rank(name, list(ENV_IDS)), name)):
        comparison = Comparison(system, [group for group in groups if group.setup.system == system])
        filled = _filled_rows(comparison, baseline)
        for agent in agents:
            figures = filled.get(agent, {"system": system, "agent": agent})
            rows.append({key: figures.get(key, empty) for key, empty in _EMPTY_ROW.items()})
    return rows


def _filled_rows(comparison: Comparison, baseline_name: str) -> dict[str, Row]:
    """The comparison's rows by agent, with what the benchmark adds to them."""
    baseline = comparison.find(baseline_name)
    rows = comparison.rows(baseline_name, target=None)
    for group, row in zip(comparison.groups, rows, strict=True):
        if not group.records:
            row["refusal"] = group.refusal
            continue
        row["seconds"] = np.median([record.agent_seconds for record in group.records])
        if row["trials"] >= FEW_TRIALS:
            interval = mean_interval(group.metric("excess_cost")[:, -1])
            row["excess_cost_low"], row["excess_cost_high"] = interval
        if row.get("pairs", 0) < FEW_TRIALS:
            row |= dict.fromkeys(_EPISODE_RATIO_INTERVAL, math.nan)
        if baseline is not None and row.get("pairs"):
            row |= _predicted_ratio(group, baseline)
    return {row["agent"]: row for row in rows}


def _predicted_ratio(group: Group, baseline: Group) -> Row:
    """The episode ratio again, by predicted excess in place of the realised."""
    curves, baseline_curves = paired_curves(group, baseline, "predicted_excess")
    target = last_mean(baseline_curves)
    if target is None:
        return {}
    ratio = episode_ratio(curves, baseline_curves, target)
    return censored_columns("predicted_episode_ratio", ratio)


def _rank(name: str, built_in: list[str]) -> int:
    """The user's own come first."""
    return built_in.index(name) if name in built_in else -1


def _name_versions(groups: list[Group]) -> None:
    """An agent whose code was edited has a row for each version, of one name on all systems."""
    versions = defaultdict(set)
    for group in groups:
        versions[group.setup.label].add(_version(group))
    names = {}
    for group in groups:
        has_versions = len(versions[group.setup.label]) > 1
        names[group] = f"{group.setup.label} #{_version(group)[:4]}" if has_versions else group.name
    distinct_rows = {(group.setup.system, name) for group, name in names.items()}
    if len(distinct_rows) == len(groups):
        for group, name in names.items():
            group.name = name


def _version(group: Group) -> str:
    return group.setup.code.get("agent", "")


def _cells(row: Row) -> dict[str, str]:
    return {
        "system": row["system"],
        "agent": row["agent"],
        "trials": str(row["trials"]),
        "excess cost [95%]": with_interval(row, "excess_cost"),
        "median": number(row["median"]),
        "predicted": number(row["predicted_excess"]),
        "episodes needed [95%]": with_interval(row, "episode_ratio", digits=2),
        "by prediction": with_interval(row, "predicted_episode_ratio", digits=2),
        "violations": with_share(row, "violations"),
        "seconds": number(row["seconds"], digits=2),
        "notes": "; ".join(_notes(row)),
    }


def _notes(row: Row) -> list[str]:
    notes = []
    if mishaps(row):
        notes.append(mishaps(row))
    if row["controller_broken_share"] > 0:
        notes.append(f"the controller breaks a limit in {controller_breaks(row)} of episodes")
    if row["refusal"]:
        notes.append(f"cannot run: {row['refusal']}")
    if row["target_met_in_warmup"] is True:
        notes.append("target met during warm-up")
    if row["pairs"] < row["trials"]:
        notes.append(f"{row['pairs']} paired")
    if not notes and row["trials"] == 0:
        notes.append("no trials")
    return notes
