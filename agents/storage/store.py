"""The folder of runs. A trial appears in it whole, by one rename, or not at all."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

from agents.lookup.references import Codes
from agents.lookup.sources import source_of
from agents.storage.files import write_durably
from agents.storage.plans import PLAN, Plan
from agents.storage.records import CONFIG, EVENTS, FILES, TRIALS, Result, read_record
from agents.storage.saving import NewerFormatError
from agents.storage.settings import ROLES, Setup, Trial, portable
from gym_taskexp.checks import InputError

FAILURE_SUFFIX = ".failed.txt"
REFUSAL = "refused.txt"
_STAGED = "file"


class Store:
    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)
        self.dashboard = self.root / "tensorboard"
        # Release 0.1 may have spread one setup over several folders. New trials go in the first.
        self._plans: dict[Path, list[Plan]] = {}

    def plan(self, setups: list[Setup], codes: Codes, seed: int, trials: int) -> None:
        """Find each setup's folders, and note what was asked for, so that a report can count the
        trials that never finished. Call it before the other methods."""
        with self.staging() as staging:
            for plan in self._saved_plans():
                if _add_helpers(plan, codes):
                    place(staging, plan.folder / PLAN, plan.to_bytes())
                self._plans.setdefault(plan.setup.folder, []).append(plan)
            for setup in setups:
                plans = self._plans.setdefault(setup.folder, [])
                plans += [] if plans else [self._new_plan(setup)]
                home = plans[0]
                home.setup = setup  # whose files may have moved
                home.trials[str(seed)] = max(trials, home.trials.get(str(seed), 0))
                place(staging, home.folder / PLAN, home.to_bytes())
                (home.folder / REFUSAL).unlink(missing_ok=True)

    def note_refusals(self, refusals: dict[Setup, str]) -> None:
        """Keep why an agent cannot run on a system, so that a report can say so."""
        for setup, reason in refusals.items():
            with self.staging() as staging:
                (plan, *_) = self._plans.setdefault(setup.folder, [self._new_plan(setup)])
                place(staging, plan.folder / PLAN, plan.to_bytes())
                place(staging, plan.folder / REFUSAL, reason.encode(errors="replace"))

    def home(self, setup: Setup) -> Path:
        return self._plans[setup.folder][0].folder

    def path(self, trial: Trial) -> Path:
        paths = [plan.folder / trial.name for plan in self._plans[trial.setup.folder]]
        return next((path for path in paths if path.exists()), paths[0])

    def trial_folders(self, setup: Setup) -> list[Path]:
        plans = reversed(self._plans[setup.folder])
        found = {path.name: path for plan in plans for path in plan.folder.glob(TRIALS)}
        return [found[name] for name in sorted(found)]

    def failure_path(self, trial: Trial) -> Path:
        return self.home(trial.setup) / f"{trial.name}{FAILURE_SUFFIX}"

    def is_finished(self, trial: Trial) -> bool:
        """A damaged trial is not, by the same reading that a report gives it."""
        path = self.path(trial)
        if not path.exists():
            return False
        try:
            setup, _ = read_record(path)
        except NewerFormatError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception:  # a damaged archive or JSON file can raise nearly anything
            return False
        return any(plan.covers(setup) for plan in self._plans[trial.setup.folder])

    def add(self, result: Result) -> None:
        trial = result.trial
        with self.staging() as staging:
            if self.is_finished(trial):  # another command got there first
                return
            if result.error is not None:
                place(staging, self.failure_path(trial), result.error.encode(errors="replace"))
                return
            for name, content in result.files.items():
                write_durably(staging / name, content)
            if self.path(trial).exists():
                _mend(self.path(trial), staging)
            else:
                staging.rename(self.path(trial))
            self.failure_path(trial).unlink(missing_ok=True)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder, under the store's lock. Whatever a killed command left there goes."""
        staging, lock = self.root / ".partial", self.root / ".lock"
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
            raise InputError(
                f"cannot write to {self.root} ({error.strerror}): free some space or choose "
                "another --out; finished trials are kept, and the same command carries on"
            ) from None

    def _saved_plans(self) -> Iterator[Plan]:
        for path in sorted(self.root.glob(f"*/*/{PLAN}")):
            with contextlib.suppress(Exception):  # a damaged plan is written again
                plan = Plan.read(path.parent)
                if plan.is_in_place():
                    yield plan

    def _new_plan(self, setup: Setup) -> Plan:
        folder = self.root / setup.folder
        try:
            other = Plan.read(folder)
        except NewerFormatError as error:
            raise InputError(f"{folder}: {error}") from None
        except Exception:
            return Plan(folder, setup, {})
        if other.is_in_place():  # release 0.1 gave this name to runs that we now tell apart
            raise InputError(f"{folder} holds runs of other code: move it, or choose another --out")
        return Plan(folder, setup, {})


def place(staging: Path, path: Path, content: bytes) -> None:
    write_durably(staging / _STAGED, content)
    path.parent.mkdir(parents=True, exist_ok=True)
    (staging / _STAGED).replace(path)


def _add_helpers(plan: Plan, codes: Codes) -> bool:
    """Give a plan of release 0.1 the full digest of the code, if its runs were made with that."""
    before = plan.setup
    for role in filter(plan.lacks_helpers, ROLES):
        reference = getattr(before, role)
        source = source_of(reference)
        # Only if its file has gone may a file of that name elsewhere be the same project.
        has_moved = source not in codes and not Path(source).exists()
        for other, code in codes.items():
            if other != source and not (
                has_moved and portable(f"{other}:") == portable(f"{source}:")
            ):
                continue
            if plan.was_run_with(role, code):
                plan.setup = dataclasses.replace(
                    plan.setup, code=plan.setup.code | {role: code.digest}
                )
            elif code.grew_from(before.code.get(role), float("inf")):
                warnings.warn(
                    f"{plan.folder} is not carried on: the code of {reference} is newer than "
                    "its runs, which hold no digest of it",
                    stacklevel=2,
                )
    return plan.setup.code != before.code


def _mend(damaged: Path, staging: Path) -> None:
    """Replace our files and keep the user's. Without its configuration, it is damaged meanwhile."""
    for path in (damaged / CONFIG, *damaged.glob(EVENTS)):
        path.unlink(missing_ok=True)
    for path in sorted(staging.iterdir(), key=lambda path: path.name == CONFIG):
        path.replace(damaged / path.name)


def _is_staged(path: Path) -> bool:
    return path.name in (_STAGED, *FILES) or fnmatch.fnmatch(path.name, EVENTS)


def _not_ours(path: Path) -> InputError:
    return InputError(f"{path} exists and is not ours: move it, or choose another --out")
