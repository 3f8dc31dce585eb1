"""The files of one trial: what a worker hands in, and how it is read back."""

from __future__ import annotations

import csv
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.storage import saving
from agents.storage.settings import Setup, Trial, setup_in, trial_name
from gym_taskexp.checks import Array

FORMAT_VERSION = 1
TRIALS = "seed*-trial*[0-9]"
CONFIG = "config.json"
FILES = (CONFIG, "metrics.csv", "results.npz", "agent.npz")
EVENTS = "events.out.tfevents.*.taskexp"
_REQUIRED = ("episode", "excess_cost", "predicted_excess")


class Result(NamedTuple):
    """The files of a finished trial, or else the traceback of a failed one."""

    trial: Trial
    files: dict[str, bytes]
    error: str | None = None


class Record(NamedTuple):
    """A finished trial. Metrics and `parameters` have one row a checkpoint.

    agent_seconds: CPU time of exploring and of the last proposal. NaN in the runs of release 0.1.
    """

    seed: int
    number: int
    seconds: float
    metrics: dict[str, Array]
    parameters: Array
    covariates: Array
    agent_seconds: float


def read_json(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_bytes())
    saving.check_version(path.name, content.get("format_version"), FORMAT_VERSION)
    return content


def read_metrics(folder: Path, checkpoints: list[int]) -> dict[str, Array]:
    text = (folder / "metrics.csv").read_text(encoding="utf-8-sig")
    header, *rows = filter(None, csv.reader(text.splitlines()))
    metrics = dict(zip(header, np.array(rows, dtype=float).T, strict=True))
    is_whole = text.endswith("\n") and all(name in metrics for name in _REQUIRED)
    if not is_whole or metrics["episode"].tolist() != checkpoints:
        raise ValueError("metrics.csv is incomplete")
    if np.isnan(metrics["excess_cost"]).any():
        raise ValueError("metrics.csv holds NaN")
    return metrics


def read_record(folder: Path) -> tuple[Setup, Record]:
    """The trial's setup and results. Raises whatever a damaged file makes it raise."""
    config = read_json(folder / CONFIG)
    setup = setup_in(config)
    seed, number, seconds = (config[key] for key in ("seed", "trial", "seconds"))
    if trial_name(seed, number) != folder.resolve().name:
        raise ValueError(f"it holds {trial_name(seed, number)}")
    metrics = read_metrics(folder, setup.checkpoints)
    with (folder / "results.npz").open("rb") as file, np.load(file) as archive:
        arrays = dict(archive)  # reading an array checks its checksum
    if arrays["episodes"].tolist() != setup.checkpoints:
        raise ValueError("results.npz is of another trial")
    if saving.open_archive(folder / "agent.npz")[0]["seed"] != config["agent_seed"]:
        raise ValueError("agent.npz is of another trial")
    for events in folder.glob(EVENTS):
        if _count_events(events.read_bytes()) <= len(setup.checkpoints):
            raise ValueError(f"{events.name} is incomplete")
    results = metrics, arrays["controllers"], arrays["covariates"]
    return setup, Record(seed, number, seconds, *results, config.get("agent_seconds", np.nan))


def event_time(path: Path) -> float:
    """When one of our event files was made. Its name says, so that survives copying."""
    stamp = re.search(r"\d+\.\d+", path.name)
    return float(stamp[0]) if stamp else path.stat().st_mtime


def _count_events(content: bytes) -> int:
    """The whole ones. Each is its length in 8 bytes, a checksum of 4, itself, and 4 more."""
    count = end = 0
    while (end := end + 16 + int.from_bytes(content[end : end + 8], "little")) <= len(content):
        count += 1
    return count
