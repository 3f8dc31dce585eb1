"""The files of one trial: what a worker hands in, and how it is read back."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.storage import saving
from agents.storage.settings import Trial
from gym_taskexp.checks import Array

FORMAT_VERSION = 1
_REQUIRED = ("episode", "excess_cost", "predicted_excess")


class Result(NamedTuple):
    """The files of a finished trial, or else the traceback of a failed one."""

    trial: Trial
    files: dict[str, bytes]
    error: str | None = None


class Record(NamedTuple):
    """A finished trial. Metrics and `parameters` have one row a checkpoint."""

    seed: int
    number: int
    seconds: float
    metrics: dict[str, Array]
    parameters: Array
    covariates: Array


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


def read_record(folder: Path) -> tuple[dict[str, Any], Record]:
    """The trial's configuration and results. Raises whatever a damaged file makes it raise."""
    config = read_json(folder / "config.json")
    metrics = read_metrics(folder, config["checkpoints"])
    with (folder / "results.npz").open("rb") as file, np.load(file) as arrays:
        parameters, covariates = arrays["controllers"], arrays["covariates"]
    seed, number, seconds = (config[key] for key in ("seed", "trial", "seconds"))
    return config, Record(seed, number, seconds, metrics, parameters, covariates)
