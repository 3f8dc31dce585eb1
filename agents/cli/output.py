"""The lines that commands write to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence

_MAX_FAILURES_SHOWN = 5


def show_error(message: str) -> None:
    print("error:", *message.splitlines(), file=sys.stderr)


def show_warning(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def show_result(text: str, warnings: Iterable[str]) -> None:
    """The warnings come last, where they are seen."""
    print(text, flush=True)
    for warning in warnings:
        show_warning(warning)


def show_failures(failures: Sequence[str]) -> None:
    for failure in failures[:_MAX_FAILURES_SHOWN]:
        print(f"failed: {failure}", file=sys.stderr)
