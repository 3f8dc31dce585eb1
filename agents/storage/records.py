"""The files of one trial: how they are written, and how they are read back."""

from __future__ import annotations

import csv
import dataclasses
import functools
import io
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.storage import saving
from agents.base import Agent
from agents.reports.tensorboard import event_file
from agents.storage.settings import Trial
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller

FORMAT_VERSION = 1
_REQUIRED = ("episode", "excess_cost", "predicted_excess")
_LIBRARIES = ("gym-taskexp", "numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")


class Record(NamedTuple):
    """A finished trial. Metrics and `parameters` have one row a checkpoint."""

    seed: int
    number: int
    seconds: float
    metrics: dict[str, Array]
    parameters: Array
    covariates: Array


def trial_files(
    trial: Trial,
    agent: Agent,
    rows: list[dict[str, float]],
    estimates: list[Array],
    controllers: list[Controller],
    seconds: float,
) -> dict[str, bytes]:
    config = {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(trial.setup),
        "seed": trial.seed,
        "trial": trial.number,
        "agent_seed": agent.seed,
        "task": saving.task_summary(agent.task),
        "seconds": round(seconds, 3),
        "versions": _versions(),
    }
    table = io.StringIO()
    writer = csv.DictWriter(table, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    arrays = io.BytesIO()
    np.savez(
        arrays,
        episodes=np.array(trial.setup.checkpoints),
        estimates=np.array(estimates),
        controllers=np.array([controller.parameters for controller in controllers]),
        covariates=agent.posterior.covariates,
    )
    events_name, events = event_file({key: np.array([row[key] for row in rows]) for key in rows[0]})
    return {
        "config.json": json.dumps(config, indent=2).encode(),
        "metrics.csv": table.getvalue().encode(),
        "results.npz": arrays.getvalue(),
        "agent.npz": saving.to_bytes(agent),
        events_name: events,
    }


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


@functools.cache
def _versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "not installed"

    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
