"""The files that a finished trial leaves."""

from __future__ import annotations

import csv
import dataclasses
import functools
import io
import json
import platform
from importlib import metadata

import numpy as np

from agents.base import Agent
from agents.reports.tensorboard import event_file
from agents.storage import saving
from agents.storage.records import FORMAT_VERSION
from agents.storage.settings import Trial
from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller

_LIBRARIES = ("gym-taskexp", "numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")


def trial_files(
    trial: Trial,
    agent: Agent,
    rows: list[dict[str, float]],
    estimates: list[Array],
    controllers: list[Controller],
    covariates: Array,
    seconds: dict[str, float],
) -> dict[str, bytes]:
    config = {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(trial.setup),
        "seed": trial.seed,
        "trial": trial.number,
        "agent_seed": agent.seed,
        "task": saving.task_summary(agent.task),
        **{name: round(value, 4) for name, value in seconds.items()},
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
        covariates=covariates,
    )
    events_name, events = event_file({key: np.array([row[key] for row in rows]) for key in rows[0]})
    return {
        "config.json": json.dumps(config, indent=2).encode(),
        "metrics.csv": table.getvalue().encode(),
        "results.npz": arrays.getvalue(),
        "agent.npz": saving.to_bytes(agent),
        events_name: events,
    }


@functools.cache
def _versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            return "not installed"

    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
