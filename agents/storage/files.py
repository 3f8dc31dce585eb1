"""Writing files so that a crash or a full disk leaves the old file or the new, never half."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FrameType

from agents.storage.write_errors import nearest_existing, writing
from gym_taskexp.checks import InputError


def write_durably(path: Path, content: bytes) -> None:
    """Return only when the content is on the disk."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def require_replaceable(path: Path, is_ours: Callable[[Path], bool], otherwise: str) -> None:
    """Refuse a path that holds anything but an empty file or one of ours."""
    with writing(path):
        try:
            is_empty = path.stat().st_size == 0
        except FileNotFoundError:
            return
        if not (path.is_file() and (is_empty or is_ours(path))):
            raise InputError(f"{path} exists and {otherwise}")


def require_writable(folder: Path) -> None:
    """Find out before long work, and without making the folder."""
    with writing(folder):
        probe = _temporary_name(nearest_existing(folder))
        probe.touch()
        probe.unlink()


def replace_together(files: Sequence[tuple[Path, bytes | None]]) -> None:
    """Write all the files or none, in order. None removes a file; a link is written through.

    Nothing is renamed until all are on disk, and Ctrl-C waits for the renames.
    """
    temporaries: dict[int, Path] = {}
    try:
        for index, (path, content) in enumerate(files):
            if content is None:
                continue
            with writing(path):
                folder = _link_target(path).parent
                folder.mkdir(parents=True, exist_ok=True)
                temporaries[index] = _temporary_name(folder)
                write_durably(temporaries[index], content)
        with _signals_deferred():
            for index, (path, content) in enumerate(files):
                with writing(path):
                    if content is None:
                        path.unlink(missing_ok=True)
                    else:
                        temporaries[index].replace(_link_target(path))
    finally:
        for temporary in temporaries.values():
            with contextlib.suppress(OSError):
                temporary.unlink()


def _temporary_name(folder: Path) -> Path:
    return folder / f".partial-{uuid.uuid4().hex}"


def _link_target(path: Path) -> Path:
    # Unlike `Path.resolve`, this raises no RuntimeError for a link that leads to itself.
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and `kill` until the block ends. Only the main thread receives them."""
    received: list[int] = []

    def defer(number: int, frame: FrameType | None) -> None:
        received.append(number)

    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            # A handler that was not set from Python is None, and could not be put back.
            if signal.getsignal(number) is not None:
                handlers[number] = signal.signal(number, defer)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
