"""The folder of runs. A trial appears in it whole, by one rename, or not at all.

ROOT/SYSTEM/AGENT-DIGEST/plan.json            see `plans`
ROOT/SYSTEM/AGENT-DIGEST/seed0-trial0000/     see `records`
ROOT/tensorboard/                             each setup's mean curves
"""

from __future__ import annotations

import contextlib
import fnmatch
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

from agents.lookup.references import Codes
from agents.storage.event_files import EVENTS
from agents.storage.files import write_durably
from agents.storage.legacy_plans import upgrade_digests
from agents.storage.plans import PLAN, Plan
from agents.storage.records import CONFIG, FILES, TRIALS, Result, read_record, with_integrity_fields
from agents.storage.settings import Setup, Trial
from agents.storage.write_errors import cause_and_fix
from gym_taskexp.checks import InputError
from gym_taskexp.stored_fields import DamagedFileError, NewerFormatError

FAILURE_SUFFIX = ".failed.txt"
REFUSAL = "refused.txt"
_STAGED_FILE = "file"


class Store:
    """Several commands may write to one store at once. Call `plan` before the other methods."""

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)
        self.dashboard = self.root / "tensorboard"
        # By `Setup.folder`. Release 0.1 may have spread one setup over several folders.
        self._plans: dict[Path, list[Plan]] = {}

    def plan(self, setups: list[Setup], codes: Codes, seed: int, trials: int) -> None:
        """Find each setup's folders, and note how many trials are asked for.

        A report can then count the trials that never finished.
        """
        with self.staging() as staging:
            for plan in self._saved_plans():
                if upgrade_digests(plan, codes):
                    place(staging, plan.folder / PLAN, plan.to_bytes())
                self._plans.setdefault(plan.setup.folder, []).append(plan)
            for setup in setups:
                plan = self._home_plan(setup)
                plan.setup = setup  # whose files may have moved
                plan.trials[str(seed)] = max(trials, plan.trials.get(str(seed), 0))
                place(staging, plan.folder / PLAN, plan.to_bytes())
                (plan.folder / REFUSAL).unlink(missing_ok=True)

    def note_refusals(self, refusals: dict[Setup, str]) -> None:
        """Keep why an agent cannot run on a system, so that a report can say so."""
        for setup, reason in refusals.items():
            with self.staging() as staging:
                plan = self._home_plan(setup)
                place(staging, plan.folder / PLAN, plan.to_bytes())
                place(staging, plan.folder / REFUSAL, reason.encode(errors="replace"))

    def home(self, setup: Setup) -> Path:
        """The folder in which the setup's new trials go."""
        return self._plans[setup.folder][0].folder

    def path(self, trial: Trial) -> Path:
        """Where the trial is, or else where it will go."""
        paths = [plan.folder / trial.name for plan in self._plans[trial.setup.folder]]
        return next((path for path in paths if path.exists()), paths[0])

    def trial_folders(self, setup: Setup) -> list[Path]:
        """In order of name. A trial that is in several of the setup's folders counts once."""
        by_name: dict[str, Path] = {}
        for plan in self._plans[setup.folder]:
            for path in plan.folder.glob(TRIALS):
                by_name.setdefault(path.name, path)
        return [by_name[name] for name in sorted(by_name)]

    def failure_path(self, trial: Trial) -> Path:
        return self.home(trial.setup) / f"{trial.name}{FAILURE_SUFFIX}"

    def is_finished(self, trial: Trial) -> bool:
        """A damaged trial is not, by the same reading that a report gives it."""
        return self.path(trial).exists() and self.damage(trial) is None

    def damage(self, trial: Trial) -> str | None:
        """The file and the field that are damaged in a stored trial, if any are."""
        plans = self._plans[trial.setup.folder]
        try:
            setup, _ = read_record(self.path(trial))
        except DamagedFileError as error:
            return f"in {error.path.name}, {error.problem}"
        if any(plan.covers(setup) for plan in plans):
            return None
        return f"in {CONFIG}, {plans[0].describe_mismatch(setup)}"

    def add(self, result: Result) -> None:
        """Store a finished trial, or the traceback of a failed one."""
        trial = result.trial
        with self.staging() as staging:
            if self.is_finished(trial):  # another command got there first
                return
            if result.error is not None:
                place(staging, self.failure_path(trial), result.error.encode(errors="replace"))
                return
            for name, content in with_integrity_fields(result.files).items():
                write_durably(staging / name, content)
            if self.path(trial).exists():
                _replace_damaged(self.path(trial), staging)
            else:
                staging.rename(self.path(trial))
            self.failure_path(trial).unlink(missing_ok=True)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder, under the store's lock. Whatever a killed command left there goes."""
        staging = self.root / ".partial"
        lock = self.root / ".lock"
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            if lock.is_file() and lock.stat().st_size:  # locking would empty it
                raise _not_ours(lock)
            with FileLock(lock):
                if staging.is_dir() and not all(map(_is_staged, staging.iterdir())):
                    raise _not_ours(staging)
                shutil.rmtree(staging, ignore_errors=True)
                staging.mkdir()
                try:
                    yield staging
                finally:
                    shutil.rmtree(staging, ignore_errors=True)
        except OSError as error:
            advice = cause_and_fix(error, self.root, "choose another --out")
            if self._plans:
                advice += "; finished trials are kept, and the same command carries on"
            raise InputError(f"cannot write to {self.root} {advice}") from None

    def _saved_plans(self) -> Iterator[Plan]:
        for path in sorted(self.root.glob(f"*/*/{PLAN}")):
            try:
                plan = Plan.read(path.parent)
            except NewerFormatError:  # which matters only if this sweep has the same setup
                continue
            except DamagedFileError as error:
                warnings.warn(f"{error}; its own sweep writes it again", stacklevel=2)
                continue
            if plan.is_in_place():
                yield plan

    def _home_plan(self, setup: Setup) -> Plan:
        if setup.folder not in self._plans:
            self._plans[setup.folder] = [self._new_plan(setup)]
        return self._plans[setup.folder][0]

    def _new_plan(self, setup: Setup) -> Plan:
        folder = self.root / setup.folder
        with contextlib.suppress(DamagedFileError):  # as when there is no plan yet
            other = Plan.read(folder)
            if other.is_in_place():  # release 0.1 gave this name to runs that we now tell apart
                raise InputError(
                    f"{folder} holds runs of other code: move it, or choose another --out"
                )
            warnings.warn(
                f"{folder / PLAN} is damaged, and is written again: "
                f"{other.describe_mismatch(setup)}",
                stacklevel=2,
            )
        return Plan(folder, setup, {})


def place(staging: Path, path: Path, content: bytes) -> None:
    """Write one file whole, by way of the folder that `Store.staging` gave."""
    write_durably(staging / _STAGED_FILE, content)
    path.parent.mkdir(parents=True, exist_ok=True)
    (staging / _STAGED_FILE).replace(path)


def _replace_damaged(trial_folder: Path, staging: Path) -> None:
    """Replace our files and keep the user's.

    The configuration goes first and comes back last, so the trial is damaged until all is done.
    """
    for path in (trial_folder / CONFIG, *trial_folder.glob(EVENTS)):
        path.unlink(missing_ok=True)
    for path in sorted(staging.iterdir(), key=lambda path: path.name == CONFIG):
        path.replace(trial_folder / path.name)


def _is_staged(path: Path) -> bool:
    return path.name in (_STAGED_FILE, *FILES) or fnmatch.fnmatch(path.name, EVENTS)


def _not_ours(path: Path) -> InputError:
    return InputError(f"{path} exists and is not ours: move it, or choose another --out")
