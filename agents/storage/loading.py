"""Reads a folder of runs back, naming whatever is damaged and keeping the rest."""

from __future__ import annotations

import dataclasses
import fnmatch
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from agents.storage.records import Record, read_json, read_record
from agents.storage.settings import Setup
from agents.storage.store import FAILURE_SUFFIX, PLAN, TRIALS
from gym_taskexp.checks import Array, InputError


@dataclass(eq=False)
class Group:
    """All trials of one setup. `name` is its label, made unique within its system."""

    setup: Setup
    name: str
    records: list[Record] = field(default_factory=list)
    failed: int = 0
    damaged: int = 0
    unfinished: int = 0

    def metric(self, name: str) -> Array:
        """trials × checkpoints; NaN for a trial that lacks this metric."""
        missing = np.full(len(self.setup.checkpoints), np.nan)
        rows = [record.metrics.get(name, missing) for record in self.records]
        return np.reshape(rows, (-1, len(missing)))


def load_groups(root: Path) -> tuple[list[Group], list[str]]:
    """The groups in or below `root`, and a line for each thing that could not be read."""
    if not root.is_dir():
        raise InputError(f"there is no folder {root}: give the --out folder of a training run")
    problems: list[str] = []
    is_one_trial = root.resolve().match(TRIALS)
    found = (
        [_load_group(None, [root], problems)]
        if is_one_trial
        else [_load_group(f, sorted(f.glob(TRIALS)), problems) for f in _setup_folders(root)]
    )
    groups = [group for group in found if group is not None]
    if not groups:
        reason = f" ({problems[0]})" if problems else ""
        raise InputError(f"{root} holds no readable runs{reason}: run train.py --out {root} first")
    _name_apart(groups)
    return groups, problems


def _setup_folders(root: Path) -> list[Path]:
    # Unlike rglob, os.walk survives a folder that a running sweep removes meanwhile.
    return sorted(
        Path(folder)
        for folder, children, files in os.walk(root)
        if PLAN in files or fnmatch.filter(children, TRIALS)
    )


def _load_group(folder: Path | None, trials: list[Path], problems: list[str]) -> Group | None:
    setup, planned, records = None, set(), []
    if folder is not None and (folder / PLAN).exists():
        try:
            plan = read_json(folder / PLAN)
            setup = _setup_in(plan)
            planned = {f"seed{s}-trial{n:04d}" for s, k in plan["trials"].items() for n in range(k)}
        except Exception as error:
            problems.append(_problem(folder / PLAN, error))
    for trial in trials:
        try:
            config, record = read_record(trial)
            own = _setup_in(config)
            setup = setup or own
            if own.folder != setup.folder:
                raise ValueError("its settings are not those of the folder it is in")
            records.append(record)
        except Exception as error:  # a damaged archive or JSON file can raise nearly anything
            problems.append(_problem(trial, error))
    if setup is None:
        return None
    present = {trial.name for trial in trials}
    failures = folder.glob(f"*{FAILURE_SUFFIX}") if folder else ()
    failed = {path.name.removesuffix(FAILURE_SUFFIX) for path in failures} - present
    unfinished = planned - present - failed
    damaged = len(trials) - len(records)
    return Group(setup, setup.label, records, len(failed), damaged, len(unfinished))


def _setup_in(config: dict[str, Any]) -> Setup:
    return Setup(**{entry.name: config[entry.name] for entry in dataclasses.fields(Setup)})


def _problem(path: Path, error: Exception) -> str:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return f"{path} was left out: {reason}"


def _name_apart(groups: list[Group]) -> None:
    for suffix in (
        lambda group: f"({group.setup.episodes} episodes)",
        lambda group: f"#{group.setup.folder.name[-10:-6]}",
        lambda group: f"copy {groups.index(group)}",
    ):
        counts = Counter((group.setup.system, group.name) for group in groups)
        for group in groups:
            if counts[group.setup.system, group.name] > 1:
                group.name += f" {suffix(group)}"
