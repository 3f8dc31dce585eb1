"""A comparison's rows as a terminal table, as Markdown and as CSV."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from agents.design.limit import Limit

Row = dict[str, Any]
# A spreadsheet would run "=…" as a formula, and reformat "007". Such a name gets one more
# apostrophe than it has, so that taking one off gives the name back.
_NOT_TEXT = re.compile(r"'*(\s*[-=+@]|(?=.*\d)[\d\s.,/:eE%+-]+$|[\t\r]|(?i:true|false)$)")


def number(value: Any, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Rows of cells as text: the first column to the left, the others to the right."""
    cells = [[printable(cell) for cell in row] for row in table]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in cells
    )


def markdown(rows: list[dict[str, str]], left: Sequence[str]) -> str:
    """A table that also lines up as plain text. Columns are to the right, but for `left`."""
    columns = []
    for title in rows[0]:
        cells = [title, *(printable(row[title]).replace("|", r"\|") for row in rows)]
        width, is_left = max(map(len, cells)), title in left
        cells.insert(1, "-" * (width - 1) + ("-" if is_left else ":"))
        columns.append([cell.ljust(width) if is_left else cell.rjust(width) for cell in cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def terminal_table(rows: list[Row]) -> str:
    columns: dict[str, Callable[[Row], str]] = {
        "agent": lambda row: row["agent"],
        "episodes": lambda row: str(row["episodes"]),
        "trials": lambda row: str(row["trials"]),
        "excess cost": lambda row: _with_error(row, "excess_cost"),
        "violations": lambda row: _with_share(row, "violations"),
        "no promise": lambda row: _with_share(row, "unpromised") if row.get("unpromised") else "-",
        "IQM [95%]": lambda row: with_interval(row, "iqm"),
        "predicted": lambda row: number(row.get("predicted_excess")),
        "/ limit": lambda row: number(row.get("predicted_over_limit")),
        "own policy": lambda row: _with_error(row, "own_policy_excess"),
        "cost / baseline": lambda row: with_interval(row, "cost_ratio"),
        "to target": lambda row: number(row.get("episodes_to_target")).replace("inf", "never"),
        "/ baseline": lambda row: with_interval(row, "episode_ratio").replace(
            "inf [inf, inf]", "-"
        ),
    }
    filled = {title: [cell(row) for row in rows] for title, cell in columns.items()}
    shown = [[title, *cells] for title, cells in filled.items() if set(cells) != {"-"}]
    return "\n".join([aligned(list(zip(*shown, strict=True))), *_casualties(rows)])


def csv_table(rows: list[Row]) -> bytes:
    columns = list({key: None for row in rows for key in row})
    return csv_rows([columns, *([row.get(key, "") for key in columns] for row in rows)])


def csv_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV in which names stay text, in the header too."""
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        # Other programs split cells at these too, and the csv module would leave them bare.
        may_split = any(isinstance(cell, str) and re.search(r"[;\t\r]", cell) for cell in row)
        (quoting if may_split else plain).writerow(map(_cell, row))
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _NOT_TEXT.match(value) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def casualties(row: Row) -> str:
    kinds = ("diverged", "failed", "unfinished", "damaged")
    return ", ".join(f"{row[kind]} {kind}" for kind in kinds if row[kind])


def _casualties(rows: list[Row]) -> list[str]:
    lines = [f"{printable(row['agent'])}: {casualties(row)}" for row in rows if casualties(row)]
    return lines or ["0 diverged, 0 failed, 0 unfinished"]


def _with_error(row: Row, name: str) -> str:
    error = number(row.get(f"{name}_se"))
    return number(row.get(name)) + ("" if error == "-" else f" ± {error}")


def _with_share(row: Row, name: str) -> str:
    return f"{row[name]} ({row[f'{name}_share']:.1%})" if name in row else "-"


def with_interval(row: Row, name: str, digits: int = 3) -> str:
    low, high = (number(row.get(f"{name}_{side}"), digits) for side in ("low", "high"))
    return number(row.get(name), digits) + ("" if low == high == "-" else f" [{low}, {high}]")


def describe_limit(limit: Limit) -> str:
    if not limit.is_certified:
        return f"c = {limit.constant:.6g} ({limit.method}; not certified)"
    return f"c = {limit.constant:.6g} ({limit.method}; certified at least {limit.lower_bound:.6g})"
