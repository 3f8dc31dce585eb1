"""Writing files so that a crash or a full disk leaves the old file or the new, never half."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gym_taskexp.checks import InputError


def write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def require_replaceable(path: Path, is_ours: Callable[[Path], bool], otherwise: str) -> None:
    """Refuse a path that holds anything but an empty file or one of ours."""
    with _naming(path):
        try:
            size = path.stat().st_size
        except FileNotFoundError:
            return
        if not path.is_file() or (size and not is_ours(path)):
            raise InputError(f"{path} exists and {otherwise}")


def require_writable(folder: Path) -> None:
    """Find out before long work, and without making the folder."""
    with _naming(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        probe = _partial_in(nearest)
        probe.touch()
        probe.unlink()


def replace_together(files: Sequence[tuple[Path, bytes | None]]) -> None:
    """Write all the files or none, in order. None removes a file; a link is written through.

    Nothing is renamed until all are on disk, and Ctrl-C waits for the renames.
    """
    partials: dict[int, Path] = {}
    try:
        for index, (path, content) in enumerate(files):
            if content is not None:
                with _naming(path):
                    folder = path.resolve().parent
                    folder.mkdir(parents=True, exist_ok=True)
                    partials[index] = _partial_in(folder)
                    write_durably(partials[index], content)
        with _uninterrupted():
            for index, (path, _) in enumerate(files):
                with _naming(path):
                    if index in partials:
                        partials[index].replace(path.resolve())
                    else:
                        path.unlink(missing_ok=True)
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


def _partial_in(folder: Path) -> Path:
    return folder / f".partial-{uuid.uuid4().hex}"


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another path") from None


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and `kill` until the block ends. Only the main thread receives them."""
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    held = [
        n for n in (signal.SIGINT, signal.SIGTERM) if is_main and signal.getsignal(n) is not None
    ]
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in held}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
