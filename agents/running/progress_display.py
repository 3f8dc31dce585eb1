"""Shows progress on standard error: a bar on a terminal, and a few lines in a log or a notebook."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from enum import Enum, auto

from tqdm import tqdm

from agents.running.progress import Progress, is_watched, unwatched, watching

_BAR_DELAY_SECONDS = 2.0
_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 5.0  # a log keeps every update
_LONGEST_PAUSE_SECONDS = 60.0
_TICK_SECONDS = 1.0


class InLog(Enum):
    """What `slow_work` writes when standard error is not a terminal."""

    LONG_LOOPS = auto()  # a line now and then, from a loop that goes on and on
    HEARTBEAT = auto()  # the same, and also while a single step takes long


@contextlib.contextmanager
def slow_work(in_log: InLog) -> Iterator[None]:
    """Show how far the library's long loops are, once they have taken more than a moment."""
    with contextlib.ExitStack() as stack:
        if sys.stderr.isatty():
            layout = "{elapsed} |{bar:16}| {n}/{total}{postfix}"
            bar = _bar(total=1, bar_format=layout, delay=_BAR_DELAY_SECONDS, leave=False)
            stack.enter_context(watching(stack.enter_context(bar)))
        else:
            lines = _LogLines()
            stack.enter_context(watching(lines.report))
            if in_log is InLog.HEARTBEAT:
                stack.enter_context(_ticking(lines.write_if_due))
        yield


def shown(progress: bool) -> contextlib.AbstractContextManager[None]:
    """For a call with a `progress` argument. It leaves the showing to a caller that watches."""
    if not progress:
        return watching(unwatched)
    return contextlib.nullcontext() if is_watched() else slow_work(InLog.HEARTBEAT)


@contextlib.contextmanager
def sweep_progress() -> Iterator[Progress]:
    """Show a sweep's preparation as slow work, and then a bar of its episodes."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(slow_work(InLog.LONG_LOOPS))
        episode_bar: Progress | None = None

        def report(done: int, total: int, note: str) -> None:
            nonlocal episode_bar
            if episode_bar is None:
                stack.close()
                episode_bar = stack.enter_context(_bar(total=total, unit=" episodes"))
            episode_bar(done, total, note)

        yield report


@contextlib.contextmanager
def _bar(**tqdm_settings: object) -> Iterator[Progress]:
    """A bar whose clock keeps running between reports."""
    interval = _TERMINAL_SECONDS if sys.stderr.isatty() else _LOG_SECONDS
    with tqdm(smoothing=0, miniters=0, mininterval=interval, **tqdm_settings) as bar:

        def report(done: int, total: int, note: str) -> None:
            bar.total = total
            bar.set_postfix_str(note, refresh=False)
            bar.update(done - bar.n)

        with _ticking(lambda: bar.update(0)):
            yield report


class _LogLines:
    """Writes the latest report as a line, after pauses that double up to a minute."""

    def __init__(self) -> None:
        self._latest = "preparing"
        self._started = time.monotonic()
        self._quiet_since = self._started
        self._pause = _LOG_SECONDS

    def report(self, done: int, total: int, note: str) -> None:
        self._latest = f"{note}: {done:,}/{total:,}"
        if done == 1:  # a loop's first item may have been slow only because it compiled code
            self._quiet_since = time.monotonic()
        elif 1 < done < total:
            self.write_if_due()

    def write_if_due(self) -> None:
        now = time.monotonic()
        if now - self._quiet_since >= self._pause:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
            self._quiet_since = now
            print(f"[{now - self._started:.0f} s] {self._latest}", file=sys.stderr)


@contextlib.contextmanager
def _ticking(tick: Callable[[], object]) -> Iterator[None]:
    """Call `tick` every second, from another thread."""
    stopped = threading.Event()

    def keep_ticking() -> None:
        while not stopped.wait(_TICK_SECONDS):
            tick()

    thread = threading.Thread(target=keep_ticking, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join(_TICK_SECONDS)  # Ctrl-C can leave tqdm's lock held, and the thread waiting
