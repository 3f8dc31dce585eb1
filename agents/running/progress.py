"""How long computations tell their caller how far they are."""

from collections.abc import Callable

# Called with the work done so far, the whole of it, and a note on what is under way.
Progress = Callable[[int, int, str], None]


def unwatched(done: int, total: int, note: str) -> None:
    """The progress of a caller that does not ask for it."""
