"""Lets an object be pickled and deep-copied though it holds a user's lambda or closure.

Plain pickle refuses those, and a plain deep copy shares them, along with any state that they keep.
Cloudpickle copies them by value.
"""

from __future__ import annotations

import io
import pickle
from types import FunctionType
from typing import Any, SupportsIndex

import cloudpickle


class HoldsFunctions:
    """While it may hold a function that has no importable name, it goes through cloudpickle whole.

    So a closure that refers to the object, or to a part of it, refers to the copy's.
    """

    def _may_hold_closures(self) -> bool:
        return any(map(_is_anonymous_function, vars(self).values()))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not self._may_hold_closures():
            return super().__reduce_ex__(protocol)
        content = io.BytesIO()
        pickler = _PicklerByValue(content, type(self))
        pickler.dump(self)
        return _unpickle, (content.getvalue(), pickler.classes)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


def _is_anonymous_function(value: Any) -> bool:
    return isinstance(value, FunctionType) and not _has_name(value)


class _PicklerByValue(cloudpickle.Pickler):
    """It leaves classes to the outer pickler.

    Cloudpickle would copy a script's class too, and loading that replaces the live one's methods.
    """

    def __init__(self, file: io.BytesIO, holder_class: type) -> None:
        super().__init__(file)
        self.classes = [holder_class]

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type):
            return None
        if value not in self.classes:
            if value.__module__ != "__main__" or not _has_name(value):
                return None
            self.classes.append(value)
        return self.classes.index(value)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, HoldsFunctions):
            return object.__reduce_ex__(value, cloudpickle.DEFAULT_PROTOCOL)
        return super().reducer_override(value)


def _unpickle(content: bytes, classes: list[type]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    return Unpickler(io.BytesIO(content)).load()


def _has_name(value: type | FunctionType) -> bool:
    return "<" not in value.__qualname__  # as "<lambda>" and "policy.<locals>.act" have
