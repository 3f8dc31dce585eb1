"""What an exported program may count on: Python's own modules, NumPy and SciPy."""

from __future__ import annotations

import io
import pickle
import sys
from typing import Any

from gym_taskexp.compile.libraries import is_library_module

_PACKAGES = frozenset({"numpy", "scipy", *sys.stdlib_module_names})
# A ufunc need not know its module.
_HOMES_OF_UFUNCS = ("numpy", "scipy.special")


class NotExportableError(Exception):
    """The message says why, as a clause that can follow "because"."""


def is_portable(module: str) -> bool:
    """Whether the program may import `module`, which is then not a user's file of that name."""
    return module.partition(".")[0] in _PACKAGES and is_library_module(module)


def home_of(value: Any) -> str | None:
    """The portable module from which a function or class can be imported by its name, if any."""
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    parts = str(getattr(value, "__module__", "")).split(".")
    # Shortest first, since the inner modules of a library are private and may move.
    parents = [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
    for module in (*parents, *_HOMES_OF_UFUNCS):
        members = getattr(sys.modules.get(module), "__dict__", {})
        if members.get(name) is value and is_portable(module):
            return module
    return None


def portable_pickle(value: Any) -> bytes:
    """`value` as a pickle that names only portable modules, as one of a SciPy spline does."""
    try:
        data = pickle.dumps(value)
        _PortableUnpickler(io.BytesIO(data)).load()
    except Exception:
        kind = type(value)
        raise NotExportableError(
            f"it uses a {kind.__module__}.{kind.__name__}, which cannot be written out"
        ) from None
    return data


class _PortableUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not is_portable(module):
            raise pickle.UnpicklingError(module)
        return super().find_class(module, name)
