"""The decorators of our own compiled loops, which are cached on disk.

| Decorator      | Python may call it | It may allocate |
|----------------|--------------------|-----------------|
| `kernel`       | yes                | yes             |
| `inner_kernel` | yes                | no              |
| `routine`      | yes, uncompiled    | if it says so   |
| `inlined`      | no                 | as its caller   |

Numba checks no index, so whoever calls a kernel from Python must first check the arrays' shapes.
"""

from __future__ import annotations

import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.extending import _Intrinsic
from numba.extending import is_jitted, overload, register_jitable

from gym_taskexp.checks import InputError

_routines: set[Callable[..., Any]] = set()


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `function` on first use, and cache it wherever some cache folder is writable."""
    _add_version_to_name(function)
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


def inner_kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A kernel that allocates nothing. Counting references would cost more than its arithmetic."""
    return kernel(function, _nrt=False, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Code that becomes part of its caller, which is slower to compile than a `routine`.

    Only such code can take routines as arguments, or return a view without counting references.
    """
    return kernel(function, inline="always")


def routine(function: Callable[..., Any], allocates: bool = False) -> Callable[..., Any]:
    """A part of kernels. It gets no entry from Python, which would take as long to compile.

    LLVM inlines it, since passing arrays field by field would cost more than its arithmetic.
    """
    _add_version_to_name(function)
    _routines.add(function)
    register_jitable(error_model="numpy", _nrt=allocates, forceinline=True)(function)
    return function


def in_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator: kernels that call `function` get the decorated routine in its place."""

    def register(loops: Callable[..., Any]) -> Callable[..., Any]:
        options: Any = {"error_model": "numpy", "_nrt": False, "forceinline": True}
        overload(function, jit_options=options, strict=False)(lambda *_: loops)
        _routines.add(function)
        return routine(loops)

    return register


def require_jit() -> None:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError(
            "NUMBA_DISABLE_JIT is set, and this library's loops only run compiled: unset it. "
            "To debug a function of yours, call it directly"
        )


@functools.cache
def version(module: str) -> int:
    """A checksum of a module and of those whose kernels it imports, to name its cache files.

    Numba would notice a change to a kernel's own file, but not to the file of a kernel it calls,
    or of a named tuple that it takes.
    """
    names = vars(sys.modules[module])
    used = {value.__module__ for value in names.values() if _shapes_machine_code(value)}
    others = [version(name) for name in sorted((used | {__name__}) - {module})]
    return zlib.crc32(Path(names["__file__"]).read_bytes() + repr(others).encode())


def _add_version_to_name(function: Callable[..., Any]) -> None:
    function.__qualname__ += f"_{version(function.__module__):x}"


def _shapes_machine_code(value: Any) -> bool:
    if isinstance(value, type):
        return issubclass(value, tuple) and hasattr(value, "_fields")
    if isinstance(value, FunctionType):
        return value in _routines
    return is_jitted(value) or (isinstance(value, _Intrinsic) and "numba" not in value.__module__)
