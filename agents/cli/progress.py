"""Progress as a bar on standard error."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from agents.running.progress import Progress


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
