"""The files of one trial: what a worker hands in, and how it is read back."""

from __future__ import annotations

import fnmatch
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.storage import agent_file
from agents.storage.event_files import EVENTS
from agents.storage.formats import parse_archive
from agents.storage.metrics import METRICS, joint_checksum, read_checked_metrics
from agents.storage.settings import Setup, Trial, read_setup, trial_name
from gym_taskexp.checks import Array, brief
from gym_taskexp.stored_fields import (
    DamagedFileError,
    Fields,
    read_bytes,
    read_json,
    with_checksums,
)

FORMAT_VERSION = 1
TRIALS = "seed*-trial*[0-9]"
CONFIG = "config.json"
RESULTS = "results.npz"
AGENT = "agent.npz"
FILES = (CONFIG, METRICS, RESULTS, AGENT)


class Result(NamedTuple):
    """The files of a finished trial, or else the traceback of a failed one."""

    trial: Trial
    files: dict[str, bytes]
    error: str | None = None


class TrialRecord(NamedTuple):
    """A finished trial, as it is read back.

    Attributes:
        seed: The sweep's seed.
        number: The trial's number under that seed.
        seconds: The wall time of the whole trial.
        metrics: The columns of `metrics.csv`, with one value a checkpoint.
        parameters: The proposed controller's parameters, one row a checkpoint.
        covariates: The information in all of the trial's data.
        agent_seconds: The CPU time of exploring and of the last proposal. It is NaN in the runs of
            release 0.1.
    """

    seed: int
    number: int
    seconds: float
    metrics: dict[str, Array]
    parameters: Array
    covariates: Array
    agent_seconds: float


def with_integrity_fields(files: dict[str, bytes]) -> dict[str, bytes]:
    """A trial's files, with its results' shapes and checksums added to its configuration."""
    results = parse_archive(Path(RESULTS), files[RESULTS])
    config = json.loads(files[CONFIG])
    config["shapes"] = {name: array.shape for name, array in results.values.items()}
    event_files = [files[name] for name in fnmatch.filter(files, EVENTS)]
    config["metrics_checksum"] = joint_checksum(files[METRICS], event_files)
    return files | {CONFIG: json.dumps(with_checksums(config), indent=2).encode()}


def read_metrics(folder: Path, checkpoints: list[int]) -> dict[str, Array]:
    """A trial's metrics alone, by name. Raises `DamagedFileError`."""
    checksum = read_json(folder / CONFIG).values.get("metrics_checksum")
    return read_checked_metrics(folder, checkpoints, checksum)


def read_record(folder: Path) -> tuple[Setup, TrialRecord]:
    """The trial's setup and results. Raises `DamagedFileError` or `NewerFormatError`."""
    config = read_json(folder / CONFIG)
    config.require_version(FORMAT_VERSION)
    setup = read_setup(config)
    seed = config.whole_number("seed")
    number = config.whole_number("trial")
    agent_seed = config.whole_number("agent_seed")
    seconds = config.number("seconds")
    agent_seconds = config.number("agent_seconds") if "agent_seconds" in config else math.nan
    config.verify_own_checksums()
    if trial_name(seed, number) != folder.resolve().name:
        raise DamagedFileError(config.path, f"seed and trial are of {trial_name(seed, number)}")

    metrics = read_checked_metrics(folder, setup.checkpoints, config.values.get("metrics_checksum"))
    agent = agent_file.decode(folder / AGENT, read_bytes(folder / AGENT))
    if agent.header.seed != agent_seed:
        raise agent.arrays.damaged("header.seed", f"is not the agent_seed in {CONFIG}")
    results = parse_archive(folder / RESULTS, read_bytes(folder / RESULTS))
    _check_results(results, setup.checkpoints, agent.header.task)
    if "shapes" in config:  # earlier releases did not record them
        shapes = config.table("shapes")
        for name in shapes:
            results.array(name, tuple(shapes.whole_numbers(name)))
    controllers = results.value("controllers")
    covariates = results.value("covariates")
    record = TrialRecord(seed, number, seconds, metrics, controllers, covariates, agent_seconds)
    return setup, record


def _check_results(results: Fields, checkpoints: list[int], task: dict[str, Any]) -> None:
    if results.array("episodes").tolist() != checkpoints:
        raise results.unexpected("episodes", brief(checkpoints, 40))
    for name in ("estimates", "controllers"):
        array = results.finite_array(name)
        results.array(name, (len(checkpoints), *array.shape[1:]))
    covariates = results.finite_array("covariates", (None, None))
    sizes = _information_sizes(task)
    size = len(covariates) if len(covariates) in sizes else sizes[0]
    results.array("covariates", (size, size))
    is_diagonal = np.eye(size, dtype=bool)
    # Rounding can leave an entry that should be zero just below it.
    floor = -1e-6 * np.abs(covariates).max(initial=1.0)
    results.require("covariates", ~is_diagonal | (covariates >= floor), "0 or more")


def _information_sizes(task: dict[str, Any]) -> list[int]:
    """A row for each parameter; or for each feature, where all states share their information."""
    if "parameters" in task:
        return [len(task["parameters"])]
    return [task["feature_dim"], task["state_dim"] * task["feature_dim"]]
