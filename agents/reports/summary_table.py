"""The table that `evaluate` prints for one system, with the caveats that belong under it."""

from __future__ import annotations

from agents.estimation.synthesis import has_margins
from agents.reports.cells import (
    controller_breaks,
    describe_limit,
    legend,
    mishaps,
    with_error,
    with_interval,
    with_share,
)
from agents.reports.comparison import Comparison
from agents.reports.ratios import Bound
from agents.reports.statistics import FEW_TRIALS
from agents.reports.tables import MISSING, Row, aligned, number, printable


def summary_table(comparison: Comparison, rows: list[Row]) -> str:
    cells = [_cells(row) for row in rows]
    titles = [title for title in cells[0] if any(row[title] != MISSING for row in cells)]
    table = [titles] + [[row[title] for title in titles] for row in cells]
    notes = _mishap_notes(rows) + _agent_notes(rows) + _general_notes(comparison, rows)
    return "\n".join([_heading(comparison, rows), aligned(table), *map(printable, notes)])


def _heading(comparison: Comparison, rows: list[Row]) -> str:
    parts = [comparison.system]
    if comparison.limit is not None:
        limit = f"limit c / episodes, {describe_limit(comparison.limit)}"
        if comparison.scorer is not None and comparison.scorer.task.is_guarded:
            limit += " with no limits but the inputs' bounds and budget"
        parts.append(limit)
    # All rows that have a baseline or a target have the same one.
    parts += {f"baseline {row['baseline']}" for row in rows if "baseline" in row}
    parts += {f"target {number(row['target'])}" for row in rows if "target" in row}
    return printable(" | ".join(parts))


def _cells(row: Row) -> dict[str, str]:
    return {
        "agent": row["agent"],
        "episodes": str(row["episodes"]),
        "trials": str(row["trials"]),
        "excess cost": with_error(row, "excess_cost"),
        "breaks a limit": controller_breaks(row),
        "violations": with_share(row, "violations"),
        "no promise": with_share(row, "unpromised") if row.get("unpromised") else MISSING,
        "IQM [95%]": with_interval(row, "iqm"),
        "predicted": number(row.get("predicted_excess")),
        "/ limit": _over_limit(row),
        "own policy": with_error(row, "own_policy_excess"),
        "cost / baseline": with_interval(row, "cost_ratio"),
        "to target": _to_target(row),
        "/ baseline": with_interval(row, "episode_ratio"),
    }


def _over_limit(row: Row) -> str:
    if "limit" not in row:
        return MISSING
    ratio = number(row["predicted_over_limit"])
    # Without a certificate, the true limit may be lower than the one that was found.
    return ratio if row["limit_is_certified"] or ratio == "inf" else f">{ratio}"


def _to_target(row: Row) -> str:
    if row.get("episodes_to_target_bound") == Bound.LOWER:
        return f">{row['episodes']}"
    return with_interval(row, "episodes_to_target")


def _mishap_notes(rows: list[Row]) -> list[str]:
    notes = [f"{row['agent']}: {mishaps(row)}" for row in rows if mishaps(row)]
    return notes or ["0 diverged, 0 failed, 0 unfinished"]


def _agent_notes(rows: list[Row]) -> list[str]:
    trials_of = {row["agent"]: row["trials"] for row in rows}
    notes = []
    for row in rows:
        agent = row["agent"]
        if row.get("target_met_in_warmup"):
            notes.append(
                f"{agent}: the target was met during warm-up, so it says nothing of this agent's "
                "designs: give a lower --target"
            )
        if "baseline" not in row:
            continue
        if row["pairs"] == 0:
            notes.append(f"{agent}: no trial is paired with the baseline's, so it has no ratios")
        elif row["pairs"] < max(row["trials"], trials_of[row["baseline"]]):
            notes.append(f"{agent}: its ratios use only the paired trials ({row['pairs']})")
        if row.get("cost_ratio_episode", row["episodes"]) != row["episodes"]:
            notes.append(f"{agent}: its cost ratio is at episode {row['cost_ratio_episode']}")
    return notes


def _general_notes(comparison: Comparison, rows: list[Row]) -> list[str]:
    notes = legend(rows)
    if any("controller_broken_share" in row for row in rows):
        notes.append(
            '"Breaks a limit" is a share of episodes under the last controller, whose cost has no '
            'penalty for it. "Violations" are exploring episodes.'
        )
    if comparison.scorer is not None and has_margins(comparison.scorer.task):
        notes.append("The prediction and the limit leave out what the controller's margins cost.")
    if any(1 < row.get(count, 0) < FEW_TRIALS for row in rows for count in ("trials", "pairs")):
        notes.append(f"Intervals from fewer than {FEW_TRIALS} trials are too narrow.")
    if any(row.get("pairs") and "target" not in row for row in rows):
        notes.append("The baseline's last mean is not finite and above 0: give a --target.")
    if comparison.limit is not None and any(group.may_pass_limit for group in comparison.groups):
        notes.append(
            "The limit binds estimators that know nothing of the model's structure; "
            "estimator=adaptive learns some, and may pass it."
        )
    return notes
