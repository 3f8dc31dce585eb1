"""Writing files so that a crash or a full disk leaves the old file or the new, never half."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from gym_taskexp.checks import InputError


def write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def save_file(path: Path, content: bytes) -> None:
    """Replace `path` in one step, making its folder if need be."""
    partial = path.parent / f".partial-{os.getpid()}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_durably(partial, content)
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another path") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
