"""Reads a folder of runs back as groups of trials, naming what is damaged and keeping the rest."""

from __future__ import annotations

import fnmatch
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agents.storage.plans import PLAN, Plan
from agents.storage.records import CONFIG, TRIALS, TrialRecord, read_record
from agents.storage.settings import Setup, legacy_folder, trial_name
from agents.storage.store import FAILURE_SUFFIX, REFUSAL
from gym_taskexp.checks import Array, InputError
from gym_taskexp.stored_fields import DamagedFileError, NewerFormatError


@dataclass(eq=False)
class Group:
    """All trials of one setup. `name` is its label, made unique within its system."""

    setup: Setup
    name: str
    records: list[TrialRecord] = field(default_factory=list)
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
        try:
            return (self.plans[0].folder / REFUSAL).read_text("utf-8", "replace")
        except OSError:
            return ""

    def metric(self, name: str) -> Array:
        """trials × checkpoints; NaN for a trial that lacks this metric."""
        missing = np.full(len(self.setup.checkpoints), np.nan)
        rows = [record.metrics.get(name, missing) for record in self.records]
        return np.reshape(rows, (-1, len(missing)))


@dataclass
class _SetupFolder:
    """What one folder holds, by the names of its trials. `present` includes the damaged ones."""

    plan: Plan
    records: dict[str, TrialRecord]
    present: set[str]
    failed: set[str]


def load_groups(root: Path) -> tuple[list[Group], list[str]]:
    """The groups in or below `root`, and a line for each thing that could not be read."""
    if not os.path.isdir(root):  # noqa: PTH112 (Path.is_dir raises where it may not look)
        raise InputError(f"there is no folder {root}: give the --out folder of a training run")
    problems: list[str] = []
    # Release 0.1 may have spread one setup over several folders of a store.
    by_setup: dict[tuple[Path, Path], list[_SetupFolder]] = {}
    for folder in _read_folders(root, problems):
        store = folder.plan.folder.resolve().parent.parent
        by_setup.setdefault((store, folder.plan.setup.folder), []).append(folder)
    groups = [_pooled(folders) for folders in by_setup.values()]
    if not groups:
        reason = f" ({problems[0]})" if problems else ""
        raise InputError(f"{root} holds no readable runs{reason}: run train.py --out {root} first")
    _make_names_unique(groups)
    return groups, problems


def _read_folders(root: Path, problems: list[str]) -> list[_SetupFolder]:
    if root.resolve().match(TRIALS):
        folder = _read_folder(root.resolve().parent, [root], problems)
        if folder is None:
            return []
        # One trial was asked for, so its siblings are neither failed nor unfinished.
        folder.plan.trials = {}
        folder.failed = set()
        return [folder]
    folders = [
        _read_folder(path, sorted(path.glob(TRIALS)), problems)
        for path in _find_setup_folders(root, problems)
    ]
    return [folder for folder in folders if folder is not None]


def _find_setup_folders(root: Path, problems: list[str]) -> list[Path]:
    def note(error: OSError) -> None:
        # A sweep that is under way may remove a folder meanwhile, which is no problem.
        if not isinstance(error, FileNotFoundError):
            problems.append(f"{error.filename} cannot be read ({error.strerror}), and is left out")

    return sorted(
        Path(folder)
        for folder, children, files in os.walk(root, onerror=note)
        if PLAN in files or fnmatch.filter(children, TRIALS)
    )


def _read_folder(folder: Path, trials: list[Path], problems: list[str]) -> _SetupFolder | None:
    """None if neither its plan nor any trial says what the folder is for."""
    readable: dict[Path, tuple[Setup, TrialRecord]] = {}
    for trial in trials:
        try:
            readable[trial] = read_record(trial)
        except DamagedFileError as error:
            problems.append(_damaged(trial, f"in {error.path.name}, {error.problem}"))
        except NewerFormatError as error:
            problems.append(f"{trial} was left out: {error}")
    plan = _read_plan(folder, [setup for setup, _ in readable.values()], problems)
    if plan is None:
        return None
    records = {}
    for trial, (setup, record) in readable.items():
        if plan.covers(setup):
            records[trial_name(record.seed, record.number)] = record
        else:
            problems.append(_damaged(trial, f"in {CONFIG}, {plan.describe_mismatch(setup)}"))
    present = {trial.resolve().name for trial in trials}
    failed = {path.name.removesuffix(FAILURE_SUFFIX) for path in folder.glob(f"*{FAILURE_SUFFIX}")}
    return _SetupFolder(plan, records, present, failed)


def _read_plan(folder: Path, setups: list[Setup], problems: list[str]) -> Plan | None:
    """The folder's plan or, if that is lost or damaged, one made from its trials' `setups`."""
    plan = None
    try:
        if (folder / PLAN).exists():
            plan = Plan.read(folder)
    except DamagedFileError as error:
        problems.append(_damaged(folder / PLAN, error.problem))
    except NewerFormatError as error:
        problems.append(f"{folder / PLAN} was left out: {error}")
    if plan is not None and (plan.is_in_place() or any(map(plan.covers, setups))):
        return plan
    # The folder's name holds a digest of the settings, which tells whose are the right ones.
    for setup in setups:
        if folder.resolve().name in (setup.folder.name, legacy_folder(setup).name):
            if plan is not None:
                problems.append(_damaged(folder / PLAN, plan.describe_mismatch(setup)))
            return Plan(folder, setup, {})
    if plan is None and setups:
        return Plan(folder, setups[0], {})
    return plan


def _damaged(path: Path, problem: str) -> str:
    return f"{path} is damaged, and left out: {problem}"


def _pooled(folders: list[_SetupFolder]) -> Group:
    """A trial that is in several of the folders counts once."""
    records: dict[str, TrialRecord] = {}
    planned: set[str] = set()
    present: set[str] = set()
    failed: set[str] = set()
    for folder in folders:
        records = folder.records | records
        planned |= folder.plan.trial_names()
        present |= folder.present
        failed |= folder.failed
    setup = folders[0].plan.setup
    return Group(
        setup=setup,
        name=setup.label,
        records=[records[name] for name in sorted(records)],
        failed=len(failed - present),
        damaged=len(present - records.keys()),
        unfinished=len(planned - present - failed),
        plans=[folder.plan for folder in folders],
    )


def _make_names_unique(groups: list[Group]) -> None:
    """Each suffix is added only to the names that the earlier ones left ambiguous."""
    _extend_ambiguous_names(groups, lambda group: f"({group.setup.episodes} episodes)")
    _extend_ambiguous_names(groups, lambda group: f"#{_short_digest(group.setup)}")
    _extend_ambiguous_names(groups, lambda group: f"copy {groups.index(group)}")


def _extend_ambiguous_names(groups: list[Group], suffix: Callable[[Group], str]) -> None:
    counts = Counter((group.setup.system, group.name) for group in groups)
    for group in groups:
        if counts[group.setup.system, group.name] > 1:
            group.name += f" {suffix(group)}"


def _short_digest(setup: Setup) -> str:
    return setup.folder.name.rpartition("-")[2][:4]
