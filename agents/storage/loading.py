"""Reads a folder of runs back, naming whatever is damaged and keeping the rest."""

from __future__ import annotations

import dataclasses
import fnmatch
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agents.storage.plans import PLAN, Plan
from agents.storage.records import TRIALS, Record, read_record
from agents.storage.saving import NewerFormatError
from agents.storage.settings import Setup, trial_name
from agents.storage.store import FAILURE_SUFFIX, REFUSAL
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
    plans: list[Plan] = field(default_factory=list)

    @property
    def may_pass_limit(self) -> bool:
        """Whether its estimator learns a prior, which the information limit does not allow for."""
        return self.setup.agent_options.get("estimator") == "adaptive"

    @property
    def refusal(self) -> str:
        """Why its agent cannot run on its system, or nothing."""
        path = self.plans[0].folder / REFUSAL
        return path.read_text("utf-8", "replace") if path.is_file() else ""

    def metric(self, name: str) -> Array:
        """trials × checkpoints; NaN for a trial that lacks this metric."""
        missing = np.full(len(self.setup.checkpoints), np.nan)
        rows = [record.metrics.get(name, missing) for record in self.records]
        return np.reshape(rows, (-1, len(missing)))


class _Folder(NamedTuple):
    """Trials by name."""

    plan: Plan
    records: dict[str, Record]
    present: set[str]
    failed: set[str]


def load_groups(root: Path) -> tuple[list[Group], list[str]]:
    """The groups in or below `root`, and a line for each thing that could not be read."""
    if not root.is_dir():
        raise InputError(f"there is no folder {root}: give the --out folder of a training run")
    problems: list[str] = []
    if root.resolve().match(TRIALS):
        found = [_read_folder(root.resolve().parent, [root], problems, is_whole=False)]
    else:
        found = [_read_folder(f, sorted(f.glob(TRIALS)), problems) for f in _setup_folders(root)]
    # Release 0.1 may have spread one setup over several folders of a store.
    alike: dict[tuple[Path, Path], list[_Folder]] = {}
    for folder in filter(None, found):
        store = folder.plan.folder.resolve().parent.parent
        alike.setdefault((store, folder.plan.setup.folder), []).append(folder)
    groups = [_pooled(folders) for folders in alike.values()]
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


def _read_folder(
    folder: Path, trials: list[Path], problems: list[str], is_whole: bool = True
) -> _Folder | None:
    plan, records = None, {}
    if (folder / PLAN).exists():
        try:
            plan = Plan.read(folder)
        except Exception as error:
            problems.append(_problem(folder / PLAN, error))
    for trial in trials:
        try:
            setup, record = read_record(trial)
            plan = plan or Plan(folder, setup, {})
            if not plan.covers(setup):
                raise ValueError("its settings are not those of the folder it is in")
            records[trial_name(record.seed, record.number)] = record
        except Exception as error:  # a damaged archive or JSON file can raise nearly anything
            problems.append(_problem(trial, error))
    if plan is None:
        return None
    present = {trial.resolve().name for trial in trials}
    if not is_whole:
        return _Folder(dataclasses.replace(plan, trials={}), records, present, set())
    failed = {path.name.removesuffix(FAILURE_SUFFIX) for path in folder.glob(f"*{FAILURE_SUFFIX}")}
    return _Folder(plan, records, present, failed)


def _pooled(folders: list[_Folder]) -> Group:
    """A trial that is in several of the folders counts once."""
    plans = [folder.plan for folder in folders]
    records = {name: r for folder in reversed(folders) for name, r in folder.records.items()}
    present = {name for folder in folders for name in folder.present}
    failed = {name for folder in folders for name in folder.failed} - present
    unfinished = {name for plan in plans for name in plan.trial_names()} - present - failed
    counts = len(failed), len(present - records.keys()), len(unfinished)
    setup = plans[0].setup
    return Group(setup, setup.label, [records[name] for name in sorted(records)], *counts, plans)


def _problem(path: Path, error: Exception) -> str:
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    verdict = "was left out" if isinstance(error, NewerFormatError) else "is damaged, and left out"
    return f"{path} {verdict}: {reason}"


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
