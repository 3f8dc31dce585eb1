"""Carries out a sweep: skips what is done, runs the rest, and stores each result as it comes."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Generator
from pathlib import Path
from typing import NamedTuple

from agents.reports.tensorboard import refresh_dashboard
from agents.running.progress import Progress, counted, unwatched
from agents.storage.records import Result
from agents.storage.settings import Setup, Trial
from agents.storage.store import Store
from agents.sweeps.ray_backend import require_ray, run_on_ray
from agents.sweeps.sweep import Sweep
from agents.sweeps.trial import run_trial

_DASHBOARD_SECONDS = 20.0


class SweepOutcome(NamedTuple):
    """All of a sweep's trials, how many were done before, and a line for each that failed."""

    trials: list[Trial]
    skipped: int
    failures: list[str]
    store: Store


def run_sweep(sweep: Sweep, progress: Progress = unwatched) -> SweepOutcome:
    """Run the trials that `sweep.out` lacks. `progress` counts their episodes."""
    if sweep.backend == "ray":
        require_ray()
    trials = sweep.expand()
    setups = [trial.setup for trial in trials if trial.number == 0]
    store = Store(sweep.out)
    store.plan(setups, sweep.codes, sweep.seed, sweep.trials)
    store.note_refusals(sweep.refusals())
    pending = _unfinished(trials, store)
    failures = _run_and_store(sweep, pending, store, progress) if pending else []
    for setup in counted(setups, "refreshing the dashboard"):
        refresh_dashboard(store, setup)
    return SweepOutcome(trials, len(trials) - len(pending), failures, store)


def _unfinished(trials: list[Trial], store: Store) -> list[Trial]:
    pending = []
    for trial in counted(trials, "looking for finished trials"):
        if store.is_finished(trial):
            continue
        pending.append(trial)
        if store.path(trial).exists():
            warnings.warn(
                f"{store.path(trial)} is damaged, and is run again: {store.damage(trial)}",
                stacklevel=3,
            )
    return pending


def _run_and_store(
    sweep: Sweep, trials: list[Trial], store: Store, progress: Progress
) -> list[str]:
    """Returns a line for each trial that failed."""
    failures = []
    counter = _EpisodeCounter(trials, progress)
    stale_curves: dict[Path, Setup] = {}
    refreshed_at = time.monotonic()
    with contextlib.closing(_results(sweep, trials, counter.add_episode)) as results:
        for result in results:
            trial = result.trial
            store.add(result)
            counter.add_trial(trial)
            if result.error is not None:
                last_line = result.error.strip().splitlines()[-1]
                failures.append(f"{last_line} (see {store.failure_path(trial)})")
            stale_curves[trial.setup.folder] = trial.setup
            if time.monotonic() - refreshed_at > _DASHBOARD_SECONDS:
                for setup in stale_curves.values():
                    refresh_dashboard(store, setup)
                stale_curves.clear()
                refreshed_at = time.monotonic()
    return failures


def _results(
    sweep: Sweep, trials: list[Trial], on_episode: Callable[[], None]
) -> Generator[Result]:
    """The trials' results, in the order that they end, from the sweep's back end."""
    if sweep.backend == "joblib" and sweep.jobs == 1:
        return (run_trial(trial, sweep.codes, on_episode) for trial in trials)
    # Only a sweep with workers pays for importing joblib.
    from joblib import cpu_count

    from agents.sweeps.joblib_backend import run_on_joblib

    # Each worker holds the whole library in memory, and a trial keeps one core busy.
    workers = min(sweep.jobs, len(trials), cpu_count())
    if sweep.backend == "ray":
        return run_on_ray(trials, sweep.codes, workers, sweep.address)
    return run_on_joblib(trials, sweep.codes, workers)


class _EpisodeCounter:
    """Reports progress in episodes. Trials on workers report theirs only when they end."""

    def __init__(self, trials: list[Trial], progress: Progress) -> None:
        self._progress = progress
        self._total_trials = len(trials)
        self._total_episodes = sum(trial.setup.episodes for trial in trials)
        self._ended_trials = 0
        self._episodes_of_ended = 0
        self._episodes_of_current = 0
        self._report()

    def add_episode(self) -> None:
        self._episodes_of_current += 1
        self._report()

    def add_trial(self, trial: Trial) -> None:
        self._ended_trials += 1
        self._episodes_of_ended += trial.setup.episodes
        self._episodes_of_current = 0
        self._report()

    def _report(self) -> None:
        done = self._episodes_of_ended + self._episodes_of_current
        note = f"trial {self._ended_trials}/{self._total_trials}"
        self._progress(done, self._total_episodes, note)
