"""A comparison's figures as text, with every bound marked. All tables write them this way."""

from __future__ import annotations

from agents.design.limit import Limit
from agents.reports.ratios import Bound
from agents.reports.tables import MISSING, Row, number

_SIGNS: dict[str, str] = {Bound.UPPER: "<=", Bound.LOWER: ">"}
_MISHAPS = ("diverged", "failed", "unfinished", "damaged")


def with_error(row: Row, name: str) -> str:
    """Such as "2.59 ± 0.31"."""
    value = number(row.get(name))
    error = number(row.get(f"{name}_se"))
    return value if error == MISSING else f"{value} ± {error}"


def with_interval(row: Row, name: str, digits: int = 3) -> str:
    """Such as "0.33 [0.29, 0.39]", or with bounds "<=0.04 [0.04-, 1+]"."""
    bound = row.get(f"{name}_bound", Bound.NONE)
    if bound == Bound.TIE:
        return "tie"
    value = _SIGNS.get(bound, "") + number(row.get(name), digits)
    low = number(row.get(f"{name}_low"), digits)
    high = number(row.get(f"{name}_high"), digits)
    if low == MISSING and high == MISSING:
        return value
    if row.get(f"{name}_low_is_bound") is True:
        low += "-"
    if row.get(f"{name}_high_is_bound") is True:
        high += "+"
    return f"{value} [{low}, {high}]"


def with_share(row: Row, name: str) -> str:
    """Such as "6 (3.0%)"."""
    if number(row.get(name)) == MISSING:
        return MISSING
    return f"{row[name]} ({row[f'{name}_share']:.1%})"


def controller_breaks(row: Row) -> str:
    """The share of scoring episodes in which the last controller broke a limit, such as "0.8%"."""
    share = row.get("controller_broken_share")
    return MISSING if number(share) == MISSING else f"{share:.1%}"


def mishaps(row: Row) -> str:
    """Such as "1 diverged, 2 failed"."""
    return ", ".join(f"{row[kind]} {kind}" for kind in _MISHAPS if row[kind])


def legend(rows: list[Row]) -> list[str]:
    """A line for each mark on the rows' episode ratios that does not explain itself."""
    lines = []
    untied = [row for row in rows if row.get("episode_ratio_bound") != Bound.TIE]
    ends = ("episode_ratio_low_is_bound", "episode_ratio_high_is_bound")
    if any(row.get(end) is True for row in untied for end in ends):
        lines.append("An interval may reach beyond an end with - or +, where the checkpoints stop.")
    if len(untied) < len(rows):
        lines.append(
            "In a tie, both were on target at their first checkpoint, or neither got there."
        )
    return lines


def describe_limit(limit: Limit) -> str:
    if limit.is_certified:
        certificate = f"certified at least {limit.lower_bound:.6g}"
    else:
        certificate = "not certified, so an upper bound"
    return f"c = {limit.constant:.6g} ({limit.method}; {certificate})"
