"""Runs trials in this process or on joblib's workers. Results always come back to the driver."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator

from agents.lookup.references import Codes
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.trial import run_trial

WORKER_DIED = "The worker process died while it ran this trial, perhaps for lack of memory.\n"


def on_joblib(trials: list[Trial], codes: Codes, jobs: int) -> Generator[Result]:
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    pending = dict.fromkeys(trials)
    while pending:
        try:
            for result in _in_pool(list(pending), codes, jobs):
                finished = next(trial for trial in pending if trial.folder == result.trial.folder)
                del pending[finished]
                yield result
        except TerminatedWorkerError:
            # Any trial under way may have killed the pool, so those run alone to find out.
            for suspect in list(pending)[: 2 * jobs]:
                del pending[suspect]
                try:
                    yield from _in_pool([suspect], codes, jobs)
                except TerminatedWorkerError:
                    yield Result(suspect, {}, WORKER_DIED)


def _in_pool(trials: list[Trial], codes: Codes, jobs: int) -> Generator[Result]:
    from joblib import Parallel, delayed, parallel_config

    with (
        parallel_config(
            "loky", inner_max_num_threads=1, initializer=_follow_driver, initargs=(os.getpid(),)
        ),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", ".*tasks.*(cancelled|not used)")  # as Ctrl-C intends
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(run_trial)(trial, codes) for trial in trials)


def _follow_driver(driver: int) -> None:
    """Leave Ctrl-C to the driver, and exit if it is killed."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process keeps its dead parent's id
        threading.Thread(target=watch, daemon=True).start()
