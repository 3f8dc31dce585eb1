"""A copy of a user's function that later changes to its globals, closures and helpers miss."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import sys
from abc import ABCMeta
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numba
import numpy as np

from gym_taskexp.compile.libraries import is_library

_OUR_PACKAGES = ("gym_taskexp.", "agents.")


class Frozen:
    """Calls `function` as it stood when this was made."""

    def __init__(self, function: Callable[..., Any]) -> None:
        frozen = _Copier(function).copy(function, set())
        # A function's own attributes, such as a library's `names`, stay within reach.
        attributes = ("__dict__",) if isinstance(frozen, FunctionType) else ()
        functools.update_wrapper(self, frozen, updated=attributes)
        self.function = frozen
        self.compiled: dict[Any, Any] = {}

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __repr__(self) -> str:
        return repr(self.function)

    def __reduce__(self) -> tuple[Callable[[bytes], Frozen], tuple[bytes]]:
        return _thaw, (cloudpickle.dumps(self.function),)  # by name it would be the live one

    def __deepcopy__(self, memo: dict[int, Any]) -> Frozen:
        return self


def _thaw(data: bytes) -> Frozen:
    return Frozen(cloudpickle.loads(data))


@functools.cache
def _frozen_once(function: Callable[..., Any]) -> Frozen:
    return Frozen(function)


def freeze(function: Any) -> Any:
    """`function` as a `Frozen`. What is no function is left for its checks to refuse."""
    if isinstance(function, Frozen) or not callable(function):
        return function
    return _frozen_once(function) if is_ours(function) else Frozen(function)


def is_ours(function: Any) -> bool:
    """Whether this is a plain function of this library, whose constants never change."""
    is_plain = isinstance(function, FunctionType) and function.__closure__ is None
    return is_plain and str(function.__module__).startswith(_OUR_PACKAGES)


def is_copy(function: Any) -> bool:
    return isinstance(function, FunctionType) and function.__dict__.get("_is_copy", False)


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that `code` names, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def _file_of(value: Any) -> str | None:
    module = value if inspect.ismodule(value) else sys.modules.get(str(value.__module__))
    return getattr(module, "__file__", None)


class _Copier:
    """Copies the user's code and data. Libraries' functions, classes and modules stay shared."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._package = str(getattr(root, "__module__", "")).partition(".")[0]
        self._copies: dict[int, tuple[Any, Any]] = {}  # holding the original keeps its id taken
        self._visited: set[tuple[int, str]] = set()

    def copy(self, value: Any, names: set[str]) -> Any:
        """`names` are the attributes that the code at hand may ask of a module."""
        if isinstance(value, Frozen):
            value = value.function
        if numba.extending.is_jitted(value) and self._is_users(value.py_func):
            value = value.py_func
        if isinstance(value, ModuleType):
            return self._module(value, names) if self._is_users(value) else value
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, FunctionType):
            is_copied = (value is self._root and not is_ours(value)) or self._is_users(value)
            return self._function(value) if is_copied else value
        if isinstance(value, type):
            return self._class(value, names) if self._is_plain_class(value) else value
        return self._remember(value, self._data(value, names))

    def _data(self, value: Any, names: set[str]) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy(order="K")
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_fields")):
            return tuple.__new__(type(value), [self.copy(item, names) for item in value])
        if type(value) is list:
            items = self._remember(value, [])
            items += [self.copy(item, names) for item in value]
            return items
        if type(value) is dict:
            table = self._remember(value, {})
            table |= {key: self.copy(item, names) for key, item in value.items()}
            return table
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__, names), self.copy(value.__self__, names))
        if isinstance(value, functools.partial):
            function, given, named = self.copy((value.func, value.args, value.keywords), names)
            return functools.partial(function, *given, **named)
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self.copy(value.__func__, names))
        if isinstance(value, property):
            return property(self.copy(value.fget, names), value.fset, value.fdel)
        if hasattr(value, "cache_clear") and self._is_users(getattr(value, "__wrapped__", None)):
            return functools.cache(self.copy(value.__wrapped__, names))
        with contextlib.suppress(Exception):  # a handle to hardware, say, cannot be copied
            if not self._is_plain_class(type(value)):
                return copy.deepcopy(value)
            twin = self._remember(value, object.__new__(self.copy(type(value), names)))
            vars(twin).update({key: self.copy(item, names) for key, item in vars(value).items()})
            return twin
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        live = function.__globals__
        namespace = self._namespace(live)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        # The cell `__class__` serves super(), which must go on from the original class.
        fresh = {n: c for n, c in cells.items() if n != "__class__" and id(c) not in self._copies}
        for cell in fresh.values():
            self._remember(cell, CellType())
        closure = tuple(self._copies.get(id(cell), (cell, cell))[1] for cell in cells.values())
        twin = self._remember(function, FunctionType(code, namespace, None, None, closure))
        names = set(names_in(code))
        vars(twin).update(self.copy(dict(vars(function)), names), _is_copy=True)
        twin.__defaults__ = self.copy(function.__defaults__, names)
        twin.__kwdefaults__ = self.copy(function.__kwdefaults__, names)
        for cell in fresh.values():
            with contextlib.suppress(ValueError):  # not assigned yet
                self._copies[id(cell)][1].cell_contents = self.copy(cell.cell_contents, names)
        namespace |= {name: self.copy(live[name], names) for name in names & live.keys()}
        return twin

    def _namespace(self, live: dict[str, Any]) -> dict[str, Any]:
        known = self._copies.get(id(live))
        return known[1] if known else self._remember(live, dict(live))

    def _module(self, module: ModuleType, names: set[str]) -> ModuleType:
        if id(module) not in self._copies:
            # Under its own name, it would be pickled as a reference to the live module.
            twin = self._remember(module, ModuleType(f"{module.__name__}_frozen"))
            vars(twin).update({k: v for k, v in vars(module).items() if not k.startswith("__")})
        twin = self._copies[id(module)][1]
        for name in names & vars(module).keys():
            if (id(module), name) not in self._visited:
                self._visited.add((id(module), name))
                setattr(twin, name, self.copy(getattr(module, name), names))
        return twin

    def _class(self, cls: type, names: set[str]) -> type:
        """A subclass that overrides all of the user's methods and constants with copies."""
        twin = self._remember(cls, type(cls)(cls.__name__, (cls,), {"__module__": cls.__module__}))
        bases = [base for base in reversed(cls.__mro__) if self._is_users(base)]
        members = {name: member for base in bases for name, member in vars(base).items()}
        for name, member in members.items():
            if name == "__call__" or not name.startswith(("__", "_abc")):
                setattr(twin, name, self.copy(member, names))
        return twin

    def _is_plain_class(self, cls: type) -> bool:
        return (
            type(cls) in (type, ABCMeta)
            and all(self._is_users(base) or base.__module__ == "abc" for base in cls.__mro__[:-1])
            and not any({"__slots__", "__del__"} & vars(base).keys() for base in cls.__mro__[:1])
            and cls is not object
        )

    def _is_users(self, value: Any) -> bool:
        if value is None:
            return False
        module = value.__name__ if inspect.ismodule(value) else str(value.__module__)
        if f"{module}.".startswith(_OUR_PACKAGES):
            return False
        package = module.partition(".")[0]
        if package in sys.stdlib_module_names and not _file_of(value):
            return False
        # A rig may ship as a package, and then its own helpers are the user's too.
        if package == self._package and isinstance(self._root, FunctionType):
            return True
        file = _file_of(value)
        return not is_library(package, file)

    def _remember(self, original: Any, twin: Any) -> Any:
        self._copies[id(original)] = original, twin
        return twin
