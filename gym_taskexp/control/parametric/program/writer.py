"""Writes a law, and all that it refers to, as one flat program.

Functions keep their source, and data are written by value. A module, class or object of the user's
becomes an empty one, which is then given only those attributes that some function reads.
"""

from __future__ import annotations

import ast
import builtins
import collections
import enum
import functools
import itertools
import keyword
import math
import pickle
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numba.np.ufunc.dufunc import DUFunc

from gym_taskexp.control.parametric.program import functions
from gym_taskexp.control.parametric.program.portable import home_of, is_portable, portable_pickle

# Methods that code calls without naming them.
_UNNAMED_METHODS = {"__call__", "__getitem__", "__iter__", "__len__"}


def write_program(law: Any) -> str:
    """Source that defines `law`. It raises `NotExportableError` if a part cannot be written."""
    writer = _Writer()
    writer.define("law", functions.undecorated(law))
    writer.add_attributes()
    return "\n".join(["from __future__ import annotations", *writer.statements]) + "\n"


class _Writer:
    def __init__(self) -> None:
        self.statements: list[str] = []
        self._value_of_name: dict[str, Any] = dict(vars(builtins))
        self._name_of_id: dict[int, str] = {}
        self._attributes_read = set(_UNNAMED_METHODS)
        self._attributes_left: dict[str, dict[str, Any]] = {}  # by their owner's name

    def define(self, name: str, value: Any) -> None:
        """Add the statements that give `name` its `value`."""
        self._value_of_name[name] = value
        if id(value) in self._name_of_id or not _needs_statement(value):
            self.statements.append(f"{name} = {self._expression(value)}")
            return
        self._name_of_id[id(value)] = name
        if isinstance(value, ModuleType) and is_portable(value.__name__):
            self.statements.append(f"import {_imported_as(value.__name__, name)}")
        elif home := home_of(value):
            self.statements.append(f"from {home} import {_imported_as(value.__name__, name)}")
        elif isinstance(value, FunctionType):
            self._define_function(name, value)
        else:
            self.statements.append(f"{name} = {self._empty_copy(value)}")
            self._attributes_left[name] = _attributes(value)

    def add_attributes(self) -> None:
        """Give modules, classes and objects their attributes, whose functions may read yet more."""
        while wanted := [
            (owner, attribute)
            for owner, attributes in self._attributes_left.items()
            for attribute in sorted(attributes.keys() & self._attributes_read)
        ]:
            for owner, attribute in wanted:
                value = self._attributes_left[owner].pop(attribute)
                self.statements.append(f"{owner}.{attribute} = {self._expression(value)}")

    def _define_function(self, name: str, function: FunctionType) -> None:
        """A name that means something else in the program is passed in through a factory."""
        self._attributes_read |= functions.attribute_names(function)
        new_names = {}
        clashing_names = {}
        for outer, value in functions.outer_names(function).items():
            if outer not in self._value_of_name:
                self._value_of_name[outer] = new_names[outer] = value
            elif self._value_of_name[outer] is not value:
                clashing_names[outer] = value

        statement = functions.def_statement(function, name, self._expression)
        if clashing_names:
            statement.name = self._unused_name(name)  # which hides none of the factory's arguments
            values = ", ".join(map(self._expression, clashing_names.values()))
            factory = self._unused_name(f"make_{name}")
            self._value_of_name[factory] = factory
            statement = functions.factory_statement(statement, factory, list(clashing_names))
            self.statements.append(f"\n{ast.unparse(statement)}\n{name} = {factory}({values})\n")
        else:
            self.statements.append(f"\n{ast.unparse(statement)}\n")
        for outer, value in new_names.items():
            self.define(outer, value)

    def _expression(self, value: Any) -> str:
        """Source that gives `value`. Whatever that needs is defined first."""
        value = functions.undecorated(value)
        if value is None or type(value) in (bool, int, str, bytes):
            return repr(value)
        if type(value) is float:
            return repr(value) if math.isfinite(value) else f"float('{value}')"
        if _needs_statement(value):
            if id(value) not in self._name_of_id:
                self.define(self._unused_name(getattr(value, "__name__", "value")), value)
            return self._name_of_id[id(value)]
        if type(value) is list:
            return f"[{', '.join(map(self._expression, value))}]"
        if type(value) is tuple:
            return f"({', '.join(map(self._expression, value))}{',' if len(value) == 1 else ''})"
        if type(value) is dict:
            pairs = (f"{self._expression(k)}: {self._expression(v)}" for k, v in value.items())
            return f"{{{', '.join(pairs)}}}"
        return self._constructed(value)

    def _constructed(self, value: Any) -> str:
        """The call that makes `value`."""
        if isinstance(value, enum.Enum):
            return self._call(type(value), value.value)
        if _is_named_tuple(type(value)):
            return self._call(type(value), *value)
        if _is_plain_array(value):
            if isinstance(value, np.generic):
                return self._call(type(value), value.item())
            if not value.size:
                return self._call(np.empty, value.shape, value.dtype.name)
            return self._call(np.array, value.tolist(), value.dtype.name)
        if isinstance(value, functools.partial):
            return self._call(functools.partial, value.func, *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return self._call(functools.partial, value.__func__, value.__self__)
        if isinstance(value, staticmethod | classmethod):
            return self._call(type(value), value.__func__)
        if isinstance(value, property):
            return self._call(property, value.fget)
        if isinstance(value, np.vectorize):
            return self._call(np.vectorize, value.pyfunc, value.otypes)
        if isinstance(value, DUFunc):
            dispatcher = value._dispatcher  # type: ignore[attr-defined]
            return self._call(np.vectorize, dispatcher.py_func)
        return self._call(pickle.loads, portable_pickle(value))

    def _empty_copy(self, value: Any) -> str:
        """Source for a module, class or object like `value`, without its attributes."""
        if isinstance(value, ModuleType | SimpleNamespace):
            return self._call(SimpleNamespace)
        if not isinstance(value, type):
            return self._call(type(value))
        if issubclass(value, enum.Enum):
            kind = enum.IntEnum if issubclass(value, int) else enum.Enum
            return self._call(kind, value.__name__, {item.name: item.value for item in value})
        if _is_named_tuple(value):
            fields = value._fields  # type: ignore[attr-defined]
            defaults = list(value._field_defaults.values())  # type: ignore[attr-defined]
            return self._call(collections.namedtuple, value.__name__, fields, defaults=defaults)
        return self._call(type, value.__name__, (), {})

    def _call(self, function: Any, /, *arguments: Any, **keywords: Any) -> str:
        parts = [self._expression(argument) for argument in arguments]
        parts += [f"{name}={self._expression(value)}" for name, value in keywords.items()]
        is_built_in = vars(builtins).get(getattr(function, "__name__", "")) is function
        name = function.__name__ if is_built_in else self._expression(function)
        return f"{name}({', '.join(parts)})"

    def _unused_name(self, hint: Any) -> str:
        stem = str(hint).rpartition(".")[2].removesuffix("_frozen")
        if not stem.isidentifier() or keyword.iskeyword(stem):
            stem = "function"
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        return next(name for name in names if name not in self._value_of_name)


def _needs_statement(value: Any) -> bool:
    """Whether `value` is imported or built up under a name, as opposed to written in one piece."""
    if isinstance(value, ModuleType | FunctionType | SimpleNamespace | type) or home_of(value):
        return True
    is_written_by_call = isinstance(value, tuple | enum.Enum | DUFunc)
    return not is_written_by_call and not is_portable(type(value).__module__)


def _attributes(owner: Any) -> dict[str, Any]:
    """All that a module, class or object of the user's has, and its empty copy lacks."""
    if not isinstance(owner, type):
        slots = [name for base in type(owner).__mro__ for name in vars(base).get("__slots__", ())]
        in_slots = {name: getattr(owner, name) for name in slots if hasattr(owner, name)}
        return in_slots | getattr(owner, "__dict__", {})
    members: dict[str, Any] = {}
    for base in reversed(owner.__mro__):
        if not is_portable(base.__module__):
            members |= vars(base)
    # These are part of the empty copy, or belong to its instances.
    fields = [name for key in ("_fields", "__members__") for name in getattr(owner, key, ())]
    skipped = {*fields, *members.get("__slots__", ()), "_asdict", "_make", "_replace"}
    return {name: member for name, member in members.items() if name not in skipped}


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_field_defaults")


def _is_plain_array(value: Any) -> bool:
    """Whether this is a NumPy array or scalar whose numbers Python's own can hold exactly."""
    is_numpy = type(value) is np.ndarray or isinstance(value, np.generic)
    return is_numpy and value.dtype.kind in "biuf" and value.dtype.itemsize <= 8


def _imported_as(original: str, name: str) -> str:
    return name if name == original else f"{original} as {name}"
