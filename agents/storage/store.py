"""The folder of runs. A trial appears in it whole, by one rename, or not at all."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

from agents.storage.files import write_durably
from agents.storage.records import FORMAT_VERSION, Result, read_json
from agents.storage.settings import Setup, Trial
from gym_taskexp.checks import InputError

TRIALS = "seed*-trial*[0-9]"
FAILURE_SUFFIX = ".failed.txt"
PLAN = "plan.json"


class Store:
    def __init__(self, root: str | Path) -> None:
        self.root = Path(root)
        self.dashboard = self.root / "tensorboard"

    def plan(self, setup: Setup, seed: int, trials: int) -> None:
        """Note what was asked for, so that a report can count the trials that never finished."""
        with self.staging() as staging:
            path, counts = self.root / setup.folder / PLAN, {}
            with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeError):
                counts = read_json(path)["trials"]
            counts[str(seed)] = max(trials, counts.get(str(seed), 0))
            plan = {"format_version": FORMAT_VERSION, **dataclasses.asdict(setup), "trials": counts}
            place(staging, path, json.dumps(plan, indent=2).encode())

    def is_finished(self, trial: Trial) -> bool:
        return (self.root / trial.folder).is_dir()

    def failure_path(self, trial: Trial) -> Path:
        return self.root / f"{trial.folder}{FAILURE_SUFFIX}"

    def add(self, result: Result) -> None:
        with self.staging() as staging:
            if self.is_finished(result.trial):  # another command got there first
                return
            if result.error is not None:
                place(
                    staging, self.failure_path(result.trial), result.error.encode(errors="replace")
                )
                return
            for name, content in result.files.items():
                write_durably(staging / name, content)
            staging.rename(self.root / result.trial.folder)
            self.failure_path(result.trial).unlink(missing_ok=True)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder, under the store's lock. Whatever a killed command left there goes."""
        staging = self.root / ".partial"
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            with FileLock(self.root / ".lock"):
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


def place(staging: Path, path: Path, content: bytes) -> None:
    write_durably(staging / "file", content)
    path.parent.mkdir(parents=True, exist_ok=True)
    (staging / "file").replace(path)
