"""Carries out a sweep: skips what is done, runs the rest, and stores each result as it comes."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Generator
from typing import Any, NamedTuple

from tqdm import tqdm

from agents.sweeps.backends import on_joblib
from agents.sweeps.ray_backend import on_ray, require_ray
from agents.storage.settings import Trial, source_file
from agents.storage.store import Store
from agents.sweeps.sweep import Sweep
from agents.sweeps.trial import Result, run_trial

_DASHBOARD_SECONDS = 20.0


class Tally(NamedTuple):
    trials: list[Trial]
    skipped: int
    failures: list[Result]


def run_sweep(sweep: Sweep) -> Tally:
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
    with (
        tqdm(
            total=total,
            unit=" episodes",
            smoothing=0,
            mininterval=0.1 if sys.stderr.isatty() else 5.0,  # a log file keeps every update
            disable=not pending,
        ) as bar,
        contextlib.closing(_results(sweep, pending, sources, bar)) as results,
    ):
        for count, result in enumerate(results, start=1):
            store.add(result)
            if result.error is not None:
                failures.append(result)
            done += result.trial.setup.episodes
            bar.set_postfix_str(f"trial {count}/{len(pending)}", refresh=False)
            bar.update(done - bar.n)
            if time.monotonic() - refreshed > _DASHBOARD_SECONDS:
                for setup in setups:
                    store.refresh_dashboard(setup)
                refreshed = time.monotonic()
    for setup in setups:
        store.refresh_dashboard(setup)
    return Tally(trials, len(trials) - len(pending), failures)


def _results(
    sweep: Sweep, trials: list[Trial], sources: dict[str, bytes], bar: Any
) -> Generator[Result]:
    if trials and sweep.backend == "ray":
        return on_ray(trials, sources, sweep.jobs, sweep.address)
    if sweep.jobs > 1:
        return on_joblib(trials, sources, sweep.jobs)
    return (run_trial(trial, sources, bar.update) for trial in trials)
