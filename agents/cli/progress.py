"""Progress as a bar on standard error."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from agents.running.progress import Progress, watching

_MOMENT = 2.0  # seconds


@contextlib.contextmanager
def progress_bar(unit: str, **settings: Any) -> Iterator[Progress]:
    """The bar appears at the first report of work to do. `settings` are tqdm's."""
    from tqdm import tqdm

    bars: list[Any] = []
    interval = 0.1 if sys.stderr.isatty() else 5.0  # a log file keeps every update

    with contextlib.ExitStack() as stack:

        def show(done: int, total: int, note: str) -> None:
            if not bars:
                bar = tqdm(total=total, unit=unit, smoothing=0, mininterval=interval, **settings)
                bars.append(stack.enter_context(bar))
            bars[0].total = total
            bars[0].set_postfix_str(note, refresh=False)
            bars[0].update(done - bars[0].n)

        yield show


@contextlib.contextmanager
def slow_work() -> Iterator[None]:
    """Shows how far a fit is, once it has taken more than a moment."""
    layout = "{elapsed} |{bar:16}| {n}/{total}{postfix}"
    # Only on a terminal: in a file, what it wipes would stay on the next warning's line.
    shown = {"delay": _MOMENT, "leave": False, "disable": not sys.stderr.isatty()}
    bar = progress_bar("", miniters=0, bar_format=layout, **shown)
    with bar as show, watching(show):
        yield
