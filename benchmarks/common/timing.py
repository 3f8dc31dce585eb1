"""Clocks. CPU time is the default, since other work on the machine disturbs it least."""

import time
from collections.abc import Callable
from typing import Any, Self


class Stopwatch:
    """Times a `with` block, and then holds its `seconds`."""

    def __init__(self, clock: Callable[[], float] = time.process_time) -> None:
        self._clock = clock
        self.seconds = 0.0

    def __enter__(self) -> Self:
        self._start = self._clock()
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds = self._clock() - self._start


def cpu_seconds(function: Callable[..., object], *arguments: Any, **options: Any) -> float:
    """The CPU time of one call."""
    with Stopwatch() as watch:
        function(*arguments, **options)
    return watch.seconds
