"""Carries out a sweep: skips what is done, runs the rest, and stores each result as it comes."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Generator
from typing import NamedTuple

from agents.reports.tensorboard import refresh_dashboard
from agents.running.progress import Progress, unwatched
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.storage.store import Store
from agents.sweeps.backends import on_joblib
from agents.sweeps.ray_backend import on_ray, require_ray
from agents.sweeps.sweep import Sweep
from agents.sweeps.trial import run_trial

_DASHBOARD_SECONDS = 20.0


class Tally(NamedTuple):
    trials: list[Trial]
    skipped: int
    failures: list[Result]
    store: Store

    def describe_failures(self) -> list[str]:
        return [
            f"{str(error).strip().splitlines()[-1]} (see {self.store.failure_path(trial)})"
            for trial, _, error in self.failures
        ]


def run_sweep(sweep: Sweep, progress: Progress = unwatched) -> Tally:
    if sweep.backend == "ray":
        require_ray()
    trials, store = sweep.expand(), Store(sweep.out)
    setups = [trial.setup for trial in trials if trial.number == 0]
    store.plan(setups, sweep.codes, sweep.seed, sweep.trials)
    store.note_refusals(sweep.refusals())
    pending = [trial for trial in trials if not store.is_finished(trial)]
    for path in (path for path in map(store.path, pending) if path.exists()):
        warnings.warn(f"{path} is damaged, and is run again", stacklevel=2)
    failures, changed, refreshed = [], {}, time.monotonic()
    counter = _Counter(pending, progress)
    with contextlib.closing(_results(sweep, pending, counter.add_episode)) as results:
        for result in results:
            store.add(result)
            counter.add_trial(result.trial)
            changed[result.trial.setup.folder] = result.trial.setup
            if result.error is not None:
                failures.append(result)
            if time.monotonic() - refreshed > _DASHBOARD_SECONDS:
                while changed:
                    refresh_dashboard(store, changed.popitem()[1])
                refreshed = time.monotonic()
    for setup in setups:
        refresh_dashboard(store, setup)
    return Tally(trials, len(trials) - len(pending), failures, store)


class _Counter:
    """Progress in episodes. Trials on workers report theirs only when they end."""

    def __init__(self, trials: list[Trial], progress: Progress) -> None:
        self._progress, self._trials = progress, len(trials)
        self._episodes = sum(trial.setup.episodes for trial in trials)
        self._trials_done = self._episodes_done = self._under_way = 0
        if trials:
            self._report()

    def add_episode(self) -> None:
        self._under_way += 1
        self._report()

    def add_trial(self, trial: Trial) -> None:
        self._trials_done += 1
        self._episodes_done, self._under_way = self._episodes_done + trial.setup.episodes, 0
        self._report()

    def _report(self) -> None:
        note = f"trial {self._trials_done}/{self._trials}"
        self._progress(self._episodes_done + self._under_way, self._episodes, note)


def _results(
    sweep: Sweep, trials: list[Trial], on_episode: Callable[[], None]
) -> Generator[Result]:
    if trials and sweep.backend == "ray":
        return on_ray(trials, sweep.codes, sweep.jobs, sweep.address)
    if sweep.jobs > 1:
        return on_joblib(trials, sweep.codes, sweep.jobs)
    return (run_trial(trial, sweep.codes, on_episode) for trial in trials)
