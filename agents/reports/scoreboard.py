"""The benchmark's one table: a row for every agent on every system, with trials or without."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from agents.registry import AGENTS
from agents.reports.comparison import Comparison, Row
from agents.reports.figures import to_bytes
from agents.reports.scoreboard_figure import scoreboard_figure
from agents.reports.statistics import episodes_to_reach, mean_interval
from agents.reports.tables import casualties, csv_table, markdown, number, with_interval
from agents.storage.loading import Group, load_groups
from agents.storage.outputs import Output
from gym_taskexp.checks import InputError
from gym_taskexp.systems import ENV_IDS

FILES = ("table.md", "table.csv", "figure.png")
# Resampling fewer trials says nothing of the tails.
_LEAST_FOR_INTERVAL = 5
_COUNTS = ("trials", "diverged", "failed", "unfinished", "damaged")
_FIGURES = (
    *("excess_cost", "excess_cost_low", "excess_cost_high", "median", "predicted_excess"),
    *("episode_ratio", "episode_ratio_low", "episode_ratio_high", "episode_ratio_is_bound"),
    *("pairs", "predicted_episode_ratio", "predicted_episode_ratio_is_bound"),
    *("violations", "violations_share", "seconds"),
)


@dataclass(frozen=True)
class Scoreboard:
    """The benchmark's results. As text, it is table.md.

    rows: those of table.csv, with NaN for an empty cell.
    failures: a line for each trial that failed just now.
    """

    rows: list[Row]
    baseline: str
    failures: list[str]

    def __str__(self) -> str:
        return markdown([_cells(row) for row in self.rows], left=("system", "agent", "notes"))

    def figure(self) -> Figure:
        return scoreboard_figure(self.rows, self.baseline)


def check_folder(root: Path) -> None:
    Output(root, "benchmark").check(*FILES)


def write_scoreboard(root: Path, baseline: str, failures: list[str]) -> Scoreboard:
    """From the recorded scores, so that it loads no env and none of the user's code."""
    if not any(root.glob("*/*/plan.json")):
        raise InputError(f"{root} holds no benchmark: run `taskexp benchmark --out {root}` first")
    groups, problems = load_groups(root)
    for problem in problems:
        warnings.warn(problem, stacklevel=2)
    board = Scoreboard(_rows(groups, baseline), baseline, failures)
    contents = f"{board}\n".encode(), csv_table(board.rows), to_bytes(board.figure(), "png")
    Output(root, "benchmark").write(dict(zip(FILES, contents, strict=True)))
    return board


def _rows(groups: list[Group], baseline: str) -> list[Row]:
    _name_versions(groups)
    by_agent = sorted(groups, key=lambda g: (_rank(g.setup.agent, list(AGENTS)), g.name))
    systems = sorted({g.setup.system for g in groups}, key=lambda s: (_rank(s, list(ENV_IDS)), s))
    rows = []
    for system in systems:
        own = {group.name: group for group in groups if group.setup.system == system}
        found = Comparison(system, list(own.values())).rows(baseline, None)
        compared = dict(zip(own, found, strict=True))
        for agent in dict.fromkeys(group.name for group in by_agent):
            row: Row = {"system": system, "agent": agent, "episodes": math.nan}
            row |= dict.fromkeys(_COUNTS, 0) | dict.fromkeys(_FIGURES, math.nan) | {"refusal": ""}
            if agent in own:
                known = compared[agent] | _figures(own[agent], own.get(baseline), compared[agent])
                row |= {key: known[key] for key in row if key in known}
            rows.append(row)
    return rows


def _rank(name: str, built_in: list[str]) -> int:
    """The user's own come first."""
    return built_in.index(name) if name in built_in else -1


def _name_versions(groups: list[Group]) -> None:
    """An agent whose code was edited has a row for each version, of one name on all systems."""
    versions: dict[str, set[str]] = {}
    for group in groups:
        versions.setdefault(group.setup.label, set()).add(group.setup.code.get("agent", ""))
    renamed = [
        f"{g.setup.label} #{g.setup.code.get('agent', '')[:4]}"
        if len(versions[g.setup.label]) > 1
        else g.name
        for g in groups
    ]
    if len({(g.setup.system, n) for g, n in zip(groups, renamed, strict=True)}) == len(groups):
        for group, name in zip(groups, renamed, strict=True):
            group.name = name


def _figures(group: Group, base: Group | None, compared: Row) -> Row:
    """What the benchmark adds to a comparison's row."""
    if not group.records:
        return {"refusal": group.refusal}
    costs, marks = group.metric("excess_cost"), group.setup.checkpoints
    row: Row = {"seconds": np.median([record.agent_seconds for record in group.records])}
    if len(costs) >= _LEAST_FOR_INTERVAL:
        row["excess_cost_low"], row["excess_cost_high"] = mean_interval(costs[:, -1])
    if compared.get("pairs", 0) < _LEAST_FOR_INTERVAL:
        row["episode_ratio_low"] = row["episode_ratio_high"] = math.nan
    if compared.get("episode_ratio_is_bound"):
        row["episode_ratio_low"] = math.nan
    if base is not None and base is not group and base.records:
        target = base.metric("predicted_excess")[:, -1].mean()
        if 0 < target < math.inf:
            needed = episodes_to_reach(marks, group.metric("predicted_excess").mean(axis=0), target)
            row["predicted_episode_ratio"] = needed / base.setup.episodes
            row["predicted_episode_ratio_is_bound"] = needed == marks[0]
    return row


def _cells(row: Row) -> dict[str, str]:
    broken, share = row["violations"], row["violations_share"]
    notes = [casualties(row), row["refusal"] and f"cannot run: {row['refusal']}"]
    return {
        "system": row["system"],
        "agent": row["agent"],
        "trials": str(row["trials"]),
        "excess cost [95%]": with_interval(row, "excess_cost"),
        "median": number(row["median"]),
        "predicted": number(row["predicted_excess"]),
        "episodes needed [95%]": _needed(row, "episode_ratio"),
        "by prediction": _needed(row, "predicted_episode_ratio"),
        "violations": "-" if math.isnan(broken) else f"{broken} ({share:.1%})",
        "seconds": number(row["seconds"], digits=2),
        "notes": "; ".join(filter(None, notes)) or ("" if row["trials"] else "no trials"),
    }


def _needed(row: Row, name: str) -> str:
    """Nothing is known of the episodes before the first checkpoint, or after the last."""
    if row[name] == math.inf:
        return ">1"
    text = with_interval(row, name, digits=2).replace("inf", ">1")
    return f"<={text}" if row[f"{name}_is_bound"] is True else text
