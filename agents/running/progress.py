"""How long computations tell their caller how far they are."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

# Called with the work done so far, the whole of it, and a note on what is under way.
Progress = Callable[[int, int, str], None]


def unwatched(done: int, total: int, note: str) -> None:
    """The progress of a caller that does not ask for it."""


_watcher: ContextVar[Progress] = ContextVar("watcher", default=unwatched)


@contextlib.contextmanager
def watching(progress: Progress) -> Iterator[None]:
    """Hear from work that starts on demand, such as a fit, and so has no caller to tell."""
    token = _watcher.set(progress)
    try:
        yield
    finally:
        _watcher.reset(token)


def is_watched() -> bool:
    return _watcher.get() is not unwatched


def counted(items: Sequence[Item], note: str) -> Iterator[Item]:
    """`items`, each reported to whoever is `watching`."""
    for done, item in enumerate(items):
        _watcher.get()(done, len(items), note)
        yield item
    if items:
        _watcher.get()(len(items), len(items), note)


@contextlib.contextmanager
def stage(note: str) -> Iterator[None]:
    """One piece of work that has no parts to count, reported to whoever is `watching`."""
    _watcher.get()(0, 1, note)
    yield
    _watcher.get()(1, 1, note)
