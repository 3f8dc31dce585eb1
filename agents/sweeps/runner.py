"""Carries out a sweep: skips what is done, runs the rest, and stores each result as it comes."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Callable, Generator
from typing import NamedTuple

from agents.reports.tensorboard import refresh_dashboard
from agents.running.progress import Progress, unwatched
from agents.storage.records import Result
from agents.storage.settings import Trial, source_file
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


def run_sweep(sweep: Sweep, progress: Progress = unwatched) -> Tally:
    if sweep.backend == "ray":
        require_ray()
    trials, store = sweep.expand(), Store(sweep.out)
    setups = [trial.setup for trial in trials if trial.number == 0]
    for setup in setups:
        store.plan(setup, sweep.seed, sweep.trials)
    files = {source_file(getattr(setup, role)) for setup in setups for role in setup.code}
    sources = {str(file): file.read_bytes() for file in files if file}
    pending = [trial for trial in trials if not store.is_finished(trial)]
    failures, done, refreshed = [], 0, time.monotonic()
    total = sum(trial.setup.episodes for trial in pending)

    def on_episode() -> None:
        progress(done + next(under_way), total, f"trial {count}/{len(pending)}")

    count, under_way = 0, itertools.count(1)
    if pending:
        progress(0, total, "")
    with contextlib.closing(_results(sweep, pending, sources, on_episode)) as results:
        for count, result in enumerate(results, start=1):
            store.add(result)
            if result.error is not None:
                failures.append(result)
            done, under_way = done + result.trial.setup.episodes, itertools.count(1)
            progress(done, total, f"trial {count}/{len(pending)}")
            if time.monotonic() - refreshed > _DASHBOARD_SECONDS:
                for setup in setups:
                    refresh_dashboard(store, setup)
                refreshed = time.monotonic()
    for setup in setups:
        refresh_dashboard(store, setup)
    return Tally(trials, len(trials) - len(pending), failures)


def _results(
    sweep: Sweep, trials: list[Trial], sources: dict[str, bytes], on_episode: Callable[[], None]
) -> Generator[Result]:
    if trials and sweep.backend == "ray":
        return on_ray(trials, sources, sweep.jobs, sweep.address)
    if sweep.jobs > 1:
        return on_joblib(trials, sources, sweep.jobs)
    return (run_trial(trial, sources, on_episode) for trial in trials)
