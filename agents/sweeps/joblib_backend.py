"""Runs trials on worker processes of this machine, through joblib's process pool."""

from __future__ import annotations

import concurrent.futures
import contextlib
import multiprocessing.resource_tracker
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator

# `joblib.Parallel` would run a lone trial in the driver, which a crash would then take with it.
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError

from agents.lookup.references import Codes
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.trial import WORKER_DIED, run_trial

_TRIALS_PER_WORKER = 2  # one under way and one queued, so that no worker waits for the driver
_DRIVER_POLL_SECONDS = 0.5
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def run_on_joblib(trials: list[Trial], codes: Codes, workers: int) -> Generator[Result]:
    """Each trial's result as it ends. A trial that kills its worker fails, and the rest go on."""
    waiting = deque(trials)
    while waiting:
        suspects = yield from _run_until_crash(waiting, codes, min(workers, len(waiting)))
        # A crash ends the whole pool, so each trial that it held runs alone to find the cause.
        for suspect in suspects:
            crashed = yield from _run_until_crash(deque([suspect]), codes, workers=1)
            if crashed:
                yield Result(suspect, {}, WORKER_DIED)


def _run_until_crash(
    waiting: deque[Trial], codes: Codes, workers: int
) -> Generator[Result, None, list[Trial]]:
    """Take trials from `waiting` and yield their results. Return those lost if a worker died."""
    running: dict[concurrent.futures.Future[Result], Trial] = {}
    pool = ProcessPoolExecutor(
        workers,
        initializer=_follow_driver,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_COUNTS, "1"),
    )
    try:
        while waiting or running:
            while waiting and len(running) < _TRIALS_PER_WORKER * workers:
                with _ctrl_c_postponed():  # `submit` starts the workers
                    running[pool.submit(run_trial, waiting[0], codes)] = waiting[0]
                waiting.popleft()
            ended, _ = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            for future in ended:
                yield future.result()
                del running[future]
    except TerminatedWorkerError:
        return list(running.values())
    finally:
        pool.shutdown(kill_workers=True)
    return []


@contextlib.contextmanager
def _ctrl_c_postponed() -> Iterator[None]:
    """Hold Ctrl-C back from this process for a moment, and from any that it starts meanwhile.

    A worker prints a traceback if it is interrupted before `_follow_driver` has run, or if the
    driver stops halfway through starting it.
    """
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    presses: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    multiprocessing.resource_tracker.ensure_running()  # started later, it would clear the mask
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # children inherit this
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if presses:
            signal.raise_signal(signal.SIGINT)


def _follow_driver(driver_pid: int) -> None:
    """In a worker: leave Ctrl-C to the driver, and exit if the driver is killed."""

    def exit_with_driver() -> None:
        while os.getppid() == driver_pid:
            time.sleep(_DRIVER_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere a process keeps its dead parent's id
        threading.Thread(target=exit_with_driver, daemon=True).start()
