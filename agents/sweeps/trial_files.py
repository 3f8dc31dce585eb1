"""The files that a finished trial leaves."""

from __future__ import annotations

import csv
import dataclasses
import functools
import io
import json
import platform
from dataclasses import dataclass, field
from importlib import metadata

import numpy as np

from agents.base import Agent
from agents.reports.tensorboard import event_file
from agents.storage import saving
from agents.storage.records import FORMAT_VERSION
from agents.storage.settings import Trial
from agents.sweeps.metrics import Checkpoint
from gym_taskexp.checks import Array

_LIBRARIES = ("gym-taskexp", "numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")


@dataclass
class TrialHistory:
    """What is stored of a trial. The lists have one entry a checkpoint.

    seconds: the wall time of the whole trial.
    agent_seconds: the CPU time of exploring, and of the last fit and proposal.
    """

    metrics: list[dict[str, float]] = field(default_factory=list)
    estimates: list[Array] = field(default_factory=list)
    controller_parameters: list[Array] = field(default_factory=list)
    last_covariates: Array = field(default_factory=lambda: np.zeros((0, 0)))
    seconds: float = 0.0
    agent_seconds: float = 0.0

    def add(self, checkpoint: Checkpoint) -> None:
        self.metrics.append(checkpoint.metrics)
        self.estimates.append(checkpoint.estimate)
        self.controller_parameters.append(checkpoint.controller.parameters)
        self.last_covariates = checkpoint.covariates


def trial_files(trial: Trial, agent: Agent, history: TrialHistory) -> dict[str, bytes]:
    """The content of each file, by name."""
    rows = history.metrics
    curves = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    events_name, events = event_file(curves)
    return {
        "config.json": _config_json(trial, agent, history),
        "metrics.csv": _metrics_csv(rows),
        "results.npz": _results_npz(trial, history),
        "agent.npz": saving.to_bytes(agent),
        events_name: events,
    }


def _config_json(trial: Trial, agent: Agent, history: TrialHistory) -> bytes:
    config = {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(trial.setup),
        "seed": trial.seed,
        "trial": trial.number,
        "agent_seed": agent.seed,
        "task": saving.task_summary(agent.task),
        "seconds": round(history.seconds, 4),
        "agent_seconds": round(history.agent_seconds, 4),
        "versions": _versions(),
    }
    return json.dumps(config, indent=2).encode()


def _metrics_csv(rows: list[dict[str, float]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _results_npz(trial: Trial, history: TrialHistory) -> bytes:
    archive = io.BytesIO()
    np.savez(
        archive,
        episodes=np.array(trial.setup.checkpoints),
        estimates=np.array(history.estimates),
        controllers=np.array(history.controller_parameters),
        covariates=history.last_covariates,
    )
    return archive.getvalue()


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            versions[library] = "not installed"
    return versions
