"""Reads a trial's `metrics.csv`: one row a checkpoint, and one column a metric."""

from __future__ import annotations

import csv
import math
import zlib
from pathlib import Path

import numpy as np

from agents.storage.event_files import EVENTS, read_scalars
from gym_taskexp.checks import Array, brief
from gym_taskexp.stored_fields import DamagedFileError, Fields, read_bytes

METRICS = "metrics.csv"
_COUNTS = ("violations", "unpromised")  # of episodes
_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_SMALLEST_SINGLE = float(np.finfo(np.float32).tiny)
_TOLERANCE = 1e-6


def joint_checksum(table: bytes, event_files: list[bytes]) -> str:
    """Of a trial's `metrics.csv` and its event files."""
    return f"{zlib.crc32(b''.join([table, *event_files])):08x}"


def read_checked_metrics(
    folder: Path, checkpoints: list[int], checksum: str | None
) -> dict[str, Array]:
    """The columns by name, for the trial in `folder`. Raises `DamagedFileError`.

    `checksum` is the `joint_checksum` that was recorded with the trial, if any. While it holds,
    the slow comparison with the event file is not needed.
    """
    content = read_bytes(folder / METRICS)
    columns = _parse_columns(folder / METRICS, content)
    episodes = columns.array("episode")
    if episodes.tolist() != checkpoints:
        raise columns.unexpected("episode", brief(checkpoints, 40))
    # A controller that diverges costs inf, and one that is scored by sampling may cost under 0.
    columns.require("excess_cost", columns.array("excess_cost") > -np.inf, "a number")
    columns.array("predicted_excess")
    for name in _COUNTS:
        if name in columns:
            counts = columns.array(name)
            columns.require(name, (counts >= 0) & (counts < np.inf), "a count of episodes")
    if "controller_broken_share" in columns:
        shares = columns.array("controller_broken_share")
        columns.require("controller_broken_share", (shares >= 0) & (shares <= 1), "a share")
    event_files = list(folder.glob(EVENTS))
    if checksum != joint_checksum(content, [read_bytes(path) for path in event_files]):
        for path in event_files:
            _compare_with_events(columns, checkpoints, path)
    return columns.values


def _parse_columns(path: Path, content: bytes) -> Fields:
    # A spreadsheet may have saved the file again, with a byte order mark.
    text = content.decode("utf-8-sig", errors="replace")
    try:
        lines = [cells for cells in csv.reader(text.splitlines()) if cells]
    except csv.Error:
        raise DamagedFileError(path, "the file is not CSV text") from None
    if not lines or not text.endswith("\n"):
        raise DamagedFileError(path, "the file is cut short")
    names, *rows = lines
    columns = Fields(path, {name: np.empty(len(rows)) for name in names}, "column ")
    for index, cells in enumerate(rows):
        if len(cells) != len(names):
            problem = f"row {index + 1} has {len(cells)} cells, under {len(names)} names"
            raise DamagedFileError(path, problem)
        for name, cell in zip(names, cells, strict=True):
            try:
                columns.values[name][index] = float(cell)
            except ValueError:
                raise columns.damaged(name, f"holds {brief(cell, 40)}, not a number") from None
    return columns


def _compare_with_events(columns: Fields, checkpoints: list[int], events: Path) -> None:
    """A changed digit leaves valid text. The event file has the same numbers, with checksums."""
    scalars = read_scalars(events)
    for row, episode in enumerate(checkpoints):
        if episode not in scalars:
            raise DamagedFileError(events, f"episode {episode} is missing")
        for name, logged in scalars[episode].items():
            value = float(columns.value(name)[row])
            if not _is_logged_as(value, logged):
                problem = f"is {value:.7g} at episode {episode}, but was logged as {logged:.7g}"
                raise columns.damaged(name, problem)


def _is_logged_as(value: float, logged: float) -> bool:
    """Whether `logged` is `value` in single precision."""
    if math.isnan(value) or math.isnan(logged):
        return math.isnan(value) and math.isnan(logged)
    if abs(value) > _LARGEST_SINGLE:
        return abs(logged) >= _LARGEST_SINGLE and value * logged > 0
    return math.isclose(value, logged, rel_tol=_TOLERANCE, abs_tol=_SMALLEST_SINGLE)
