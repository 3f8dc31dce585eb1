"""Carries an exception from a user's function across compiled code, which cannot hold one."""

from __future__ import annotations

import threading


class _Pending(threading.local):
    error: BaseException | None = None


pending = _Pending()


def raise_pending() -> None:
    """Raise what a user's function raised during the last kernel."""
    if pending.error is not None:
        error = pending.error
        pending.error = None
        raise error


def blame(error: BaseException, where: str) -> None:
    """Add to `error`, which keeps its type, the call or the logged row that it came from."""
    error.add_note(where)
    vars(error).setdefault("_origin", []).insert(0, where)


def origin(error: BaseException) -> str | None:
    """Where a user's function raised `error`; None if it came from elsewhere."""
    return ": ".join(vars(error).get("_origin", ())) or None
