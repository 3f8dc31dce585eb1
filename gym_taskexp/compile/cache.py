"""Compiled functions on disk, under a name that changes with anything that could change them.

Numba's own cache knows a function by its file's date, and so misses its globals and helpers. Here
it only stores: the name holds the function's `Fingerprint`.
"""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError

from gym_taskexp.compile.handles import SIGNATURE

_PREFIX = "cached_"
_MOST_FILES = 2_000  # two a function; the oldest go, as a sweep over a constant makes many


def c_function(batch: Any, name: str | None) -> Any:
    """`batch` compiled, or loaded from the disk if it has a `name`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        if name is not None:
            batch.__qualname__ = _PREFIX + name
            try:
                code = numba.cfunc(SIGNATURE, cache=True, error_model="numpy")(batch)
            except NumbaError:
                raise
            except Exception:  # no folder is writable, or an entry is damaged
                _remove(batch, f"*{batch.__qualname__}*", 0)
            else:
                if not code.cache_hits:
                    _remove(batch, f"*.{_PREFIX}*.nb[ic]", _MOST_FILES)
                return code
        return numba.cfunc(SIGNATURE, error_model="numpy")(batch)


def _remove(batch: Any, pattern: str, kept: int) -> None:
    """All but the `kept` newest files. Another process may be doing the same."""
    with contextlib.suppress(OSError, RuntimeError):
        files = list(Path(FunctionCache(batch).cache_path).glob(pattern))
        if len(files) > kept:
            for path in sorted(files, key=os.path.getmtime, reverse=True)[kept * 3 // 4 :]:
                path.unlink()
