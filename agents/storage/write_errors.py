"""A failure to write, as one line with its cause and the fix for that cause."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from gym_taskexp.checks import InputError

# Each fix is followed by the choice of another place, which mends any of them.
_FIXES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some of your disk quota",
    errno.EACCES: "get permission to write there",
    errno.EPERM: "get permission to write there",
    errno.EROFS: "mount the disk for writing",
    errno.EISDIR: "move the folder that has the file's name",
    errno.ENAMETOOLONG: "shorten the name",
    errno.ELOOP: "mend the link that leads to itself",
    errno.EFBIG: "raise the limit on a file's size",
    errno.EMFILE: "raise the limit on open files",
    errno.ENFILE: "close some programs",
    errno.ENOLCK: "turn on file locks for this disk",
    errno.EIO: "check the disk",
}
# The system gives any of these when a part of the path is not a folder.
_BLOCKED_PATH = (errno.EEXIST, errno.ENOTDIR, errno.ENOENT)


def cause_and_fix(error: OSError, path: Path, alternative: str) -> str:
    """Such as "(Permission denied): get permission to write there, or choose another path"."""
    cause = error.strerror or str(error)
    fix = _FIXES.get(error.errno or 0)
    obstacle = _obstacle(Path(error.filename or path)) if error.errno in _BLOCKED_PATH else None
    if obstacle is not None:
        kind = "a file, not a folder" if obstacle.exists() else "a link that leads nowhere"
        cause = f"{os.path.relpath(obstacle)} is {kind}"
        fix = "move it"
    return f"({cause}): {fix}, or {alternative}" if fix else f"({cause}): {alternative}"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError` about `path`."""
    try:
        yield
    except OSError as error:
        advice = cause_and_fix(error, path, "choose another path")
        raise InputError(f"cannot write {path} {advice}") from None


def nearest_existing(path: Path) -> Path:
    """`path`, or else the closest of its parents that is there. A broken link counts."""
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


def _obstacle(path: Path) -> Path | None:
    nearest = nearest_existing(path)
    return None if nearest.is_dir() else nearest
