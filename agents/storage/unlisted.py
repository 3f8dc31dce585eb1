"""Tells by their content the files of release 0.1, which kept no list of what it wrote."""

from __future__ import annotations

import csv
import io
import json
from pathlib import Path

from gym_taskexp.task import Task

_LARGEST = 200_000_000
_REPORT_HEADERS = {
    "summary.csv": b"system,agent,episodes,trials,diverged,failed,unfinished,damaged",
    "curves.csv": b"system,agent,trials,episode,excess_cost,excess_cost_se,iqm,predicted_excess,",
}


def is_report(path: Path) -> bool:
    if path.name in _REPORT_HEADERS:
        return _content(path).startswith(_REPORT_HEADERS[path.name])
    return b"Matplotlib" in _content(path) and is_report(path.with_name("summary.csv"))


def is_fit(path: Path) -> bool:
    content = _content(path)
    if path.name == "estimate.csv":
        rows = _rows(content)[1:]
        is_exact = all(
            len(row) == 4 and all(map(_is_our_number, filter(None, row[2:]))) for row in rows
        )
        return content.startswith(b"state,feature,estimate,error\r\n") and is_exact
    if path.name == "controller.json":
        try:
            saved = json.loads(content)
            return saved["format_version"] == 1 and {"clip_low", "clip_high"} <= saved.keys()
        except (ValueError, KeyError, TypeError):
            return False
    return b"Matplotlib" in content and is_fit(path.with_name("estimate.csv"))


def is_design(task: Task, path: Path) -> bool:
    header, *rows = _rows(_content(path)) or [[]]
    return (
        header == ["step", *task.input_names]
        and [row[:1] for row in rows] == [[str(step)] for step in range(task.horizon)]
        and all(len(row) == len(header) and all(map(_is_our_number, row[1:])) for row in rows)
    )


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() and path.stat().st_size < _LARGEST else b""


def _rows(content: bytes) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(content.decode(), newline="")))
    except (UnicodeError, csv.Error):
        return []


def _is_our_number(cell: str) -> bool:
    try:
        return repr(float(cell)) == cell
    except ValueError:
        return False
