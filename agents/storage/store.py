"""The folder of runs. A trial appears in it whole, by one rename, or not at all."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from filelock import FileLock

from agents.reports.tensorboard import event_file
from agents.storage.records import FORMAT_VERSION, read_json, read_metrics
from agents.storage.settings import Setup, Trial
from agents.sweeps.trial import Result
from agents.storage.files import write_durably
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
        with self._staging() as staging:
            path, counts = self.root / setup.folder / PLAN, {}
            with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeError):
                counts = read_json(path)["trials"]
            counts[str(seed)] = max(trials, counts.get(str(seed), 0))
            plan = {"format_version": FORMAT_VERSION, **dataclasses.asdict(setup), "trials": counts}
            _place(staging, path, json.dumps(plan, indent=2).encode())

    def is_finished(self, trial: Trial) -> bool:
        return (self.root / trial.folder).is_dir()

    def failure_path(self, trial: Trial) -> Path:
        return self.root / f"{trial.folder}{FAILURE_SUFFIX}"

    def add(self, result: Result) -> None:
        with self._staging() as staging:
            if self.is_finished(result.trial):  # another command got there first
                return
            if result.error is not None:
                _place(
                    staging, self.failure_path(result.trial), result.error.encode(errors="replace")
                )
                return
            for name, content in result.files.items():
                write_durably(staging / name, content)
            staging.rename(self.root / result.trial.folder)
            self.failure_path(result.trial).unlink(missing_ok=True)

    def refresh_dashboard(self, setup: Setup) -> None:
        """Rewrite the setup's mean curves from its `metrics.csv` files."""
        with self._staging() as staging:
            trials = []
            for folder in sorted((self.root / setup.folder).glob(TRIALS)):
                with contextlib.suppress(OSError, ValueError):  # `evaluate` names damaged trials
                    trials.append(read_metrics(folder, setup.checkpoints))
            if not trials:
                return
            keys = [key for key in trials[0] if all(key in trial for trial in trials)]
            means = {key: np.mean([trial[key] for trial in trials], axis=0) for key in keys}
            hparams = {
                "system": setup.system,
                "agent": setup.label,
                "episodes": setup.episodes,
                "trials": len(trials),
                "run": setup.folder.as_posix(),
            }
            name, content = event_file(means, hparams)
            folder = self.dashboard / setup.folder
            for stale in folder.glob("events.out.tfevents.*"):
                stale.unlink()
            _place(staging, folder / name, content)

    @contextlib.contextmanager
    def _staging(self) -> Iterator[Path]:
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


def _place(staging: Path, path: Path, content: bytes) -> None:
    write_durably(staging / "file", content)
    path.parent.mkdir(parents=True, exist_ok=True)
    (staging / "file").replace(path)
