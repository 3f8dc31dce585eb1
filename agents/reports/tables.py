"""Tables as aligned text, as Markdown and as CSV."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[str, Any]
MISSING = "-"

# What a spreadsheet would run or reformat. Such a name gets one more apostrophe than it has, so
# that taking one off gives the name back.
_NOT_READ_AS_TEXT = re.compile(
    r"""'*(
        \s*[-=+@]                       # a formula
        | (?=.*\d)[\d\s.,/:eE%+-]+$     # a number, a date or a time
        | [\t\r]
        | (?i:true|false)$
    )""",
    re.VERBOSE,
)
# Other programs split cells at these too, and the csv module would leave them bare.
_OTHER_SEPARATORS = re.compile(r"[;\t\r]")


def number(value: Any, digits: int = 3) -> str:
    """To `digits` significant digits, but with no exponent for whole numbers below a million."""
    if value is None or math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:.{digits}g}"


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Rows of cells as text: the first column to the left, the others to the right."""
    rows = [[printable(cell) for cell in row] for row in table]
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  ".join([name.ljust(name_width), *padded]).rstrip())
    return "\n".join(lines)


def markdown(rows: list[dict[str, str]], left: Sequence[str]) -> str:
    """A table that also lines up as plain text. Columns are to the right, but for `left`."""
    columns = []
    for title in rows[0]:
        cells = [printable(row[title]).replace("|", r"\|") for row in rows]
        width = max(map(len, [title, *cells]))
        if title in left:
            columns.append([text.ljust(width) for text in (title, "-" * width, *cells)])
        else:
            rule = "-" * (width - 1) + ":"
            columns.append([text.rjust(width) for text in (title, rule, *cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def csv_table(rows: list[Row]) -> bytes:
    """CSV with a column for every key that any row has."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = [[row.get(key, "") for key in header] for row in rows]
    return csv_rows([header, *body])


def csv_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV in which names stay text, in the header too."""
    text = io.StringIO()
    plain_writer = csv.writer(text, lineterminator="\n")
    quoting_writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        may_split = any(isinstance(cell, str) and _OTHER_SEPARATORS.search(cell) for cell in row)
        writer = quoting_writer if may_split else plain_writer
        writer.writerow(map(_csv_cell, row))
    return text.getvalue().encode(errors="backslashreplace")


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and _NOT_READ_AS_TEXT.match(value):
        return f"'{value}"
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value
