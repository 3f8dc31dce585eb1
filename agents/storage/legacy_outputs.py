"""Tells by their content the output files of release 0.1, which kept no manifest of them."""

from __future__ import annotations

import csv
import io
import json
from pathlib import Path

from gym_taskexp.task import Task

_MOST_BYTES = 200_000_000
_REPORT_HEADERS = {
    "summary.csv": b"system,agent,episodes,trials,diverged,failed,unfinished,damaged",
    "curves.csv": b"system,agent,trials,episode,excess_cost,excess_cost_se,iqm,predicted_excess,",
}
_ESTIMATE_HEADER = b"state,feature,estimate,error\r\n"


def is_report(path: Path) -> bool:
    """Whether `evaluate` wrote this file."""
    if path.name in _REPORT_HEADERS:
        return _content(path).startswith(_REPORT_HEADERS[path.name])
    return _is_figure(path) and is_report(path.with_name("summary.csv"))


def is_fit(path: Path) -> bool:
    """Whether `fit` wrote this file."""
    if path.name == "estimate.csv":
        return _is_estimate(_content(path))
    if path.name == "controller.json":
        return _is_controller(_content(path))
    return _is_figure(path) and is_fit(path.with_name("estimate.csv"))


def is_design(task: Task, path: Path) -> bool:
    """Whether `design` wrote this file, for `task`."""
    lines = _csv_lines(_content(path))
    header = ["step", *task.input_names]
    if len(lines) != 1 + task.horizon or lines[0] != header:
        return False
    return all(
        len(row) == len(header) and row[0] == str(step) and all(map(_is_float_repr, row[1:]))
        for step, row in enumerate(lines[1:])
    )


def _is_estimate(content: bytes) -> bool:
    if not content.startswith(_ESTIMATE_HEADER):
        return False
    for row in _csv_lines(content)[1:]:
        numbers = [cell for cell in row[2:] if cell]
        if len(row) != 4 or not all(map(_is_float_repr, numbers)):
            return False
    return True


def _is_controller(content: bytes) -> bool:
    try:
        saved = json.loads(content)
        return saved["format_version"] == 1 and {"clip_low", "clip_high"} <= saved.keys()
    except (ValueError, KeyError, TypeError, RecursionError):
        return False


def _is_figure(path: Path) -> bool:
    return b"Matplotlib" in _content(path)


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() and path.stat().st_size < _MOST_BYTES else b""


def _csv_lines(content: bytes) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(content.decode(), newline="")))
    except (UnicodeError, csv.Error):
        return []


def _is_float_repr(cell: str) -> bool:
    """Whether a number is written as Python writes it, which a person or a logger seldom does."""
    try:
        return repr(float(cell)) == cell
    except ValueError:
        return False
