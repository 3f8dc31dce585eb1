"""A digest of all that decides a frozen function's machine code, so equal ones compile once."""

from __future__ import annotations

import contextlib
import hashlib
import uuid
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from gym_taskexp.compile.snapshot import is_copy, is_ours, names_in

_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(Ellipsis), np.generic, np.dtype)


class Fingerprint:
    """`digest`, and the plain `functions` that were reached, which Numba must be told of.

    If something could not be read, the digest is random, and `is_whole` False.
    """

    def __init__(self, function: FunctionType) -> None:
        self.functions: list[FunctionType] = []
        self.is_whole = True
        self._modules: set[tuple[int, str]] = set()
        parts = repr(list(self._parts(function, set()))).encode()
        self.digest = hashlib.blake2b(parts, digest_size=12).hexdigest()

    def _parts(self, value: Any, names: set[str]) -> Iterator[Any]:
        yield type(value).__name__
        if isinstance(value, _PLAIN):
            yield value
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield value.dtype, value.shape, hashlib.blake2b(value.tobytes()).hexdigest()
        elif isinstance(value, tuple | frozenset):
            items = value if isinstance(value, tuple) else sorted(value, key=repr)
            yield getattr(value, "_fields", None), [list(self._parts(i, names)) for i in items]
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
            yield value.co_argcount, value.co_kwonlyargcount, value.co_flags
            yield from self._parts(value.co_consts, names)
        elif is_copy(value) or is_ours(value):
            yield from self._function(value)
        elif isinstance(value, ModuleType):
            yield from self._module(value, names)
        elif _is_named_in_a_library(value):
            yield getattr(value, "__module__", None), value.__name__
        else:
            self.is_whole = False
            yield uuid.uuid4()  # what we cannot read equals nothing else

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if function in self.functions:
            yield self.functions.index(function)
            return
        self.functions.append(function)
        names = set(names_in(function.__code__))
        used = [(n, function.__globals__[n]) for n in sorted(names & function.__globals__.keys())]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):
                used.append(("", cell.cell_contents))
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        yield from self._parts((function.__code__, defaults, tuple(used)), names)

    def _module(self, module: ModuleType, names: set[str]) -> Iterator[Any]:
        yield module.__name__, getattr(module, "__version__", None)
        for name in sorted(names & vars(module).keys()):
            if (id(module), name) not in self._modules:
                self._modules.add((id(module), name))
                yield name, list(self._parts(vars(module)[name], names))


def _is_named_in_a_library(value: Any) -> bool:
    is_code = isinstance(value, BuiltinFunctionType | np.ufunc | type) or callable(value)
    home = str(getattr(value, "__module__", "numpy" if isinstance(value, np.ufunc) else ""))
    is_known = home.partition(".")[0] in ("numpy", "math", "cmath", "builtins", "_operator")
    return is_code and is_known and hasattr(value, "__name__")
