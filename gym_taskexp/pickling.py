"""Lets an object be pickled and deep-copied though it holds a user's lambda or closure.

Plain pickle refuses those, and a plain deep copy shares them, along with any state that they keep.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from types import FunctionType
from typing import Any, SupportsIndex

import cloudpickle


class HoldsFunctions:
    """While it holds a function that has no importable name, it goes through cloudpickle whole.

    So a closure that refers to the object, or to a part of it, refers to the copy's.
    """

    def _held_functions(self) -> Iterable[Any]:
        return vars(self).values()

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not any(map(_is_anonymous, self._held_functions())):
            return super().__reduce_ex__(protocol)
        content = io.BytesIO()
        _PicklerByValue(content).dump(self)
        return cloudpickle.loads, (content.getvalue(),)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class _PicklerByValue(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, HoldsFunctions):
            return object.__reduce_ex__(value, cloudpickle.DEFAULT_PROTOCOL)
        return super().reducer_override(value)


def _is_anonymous(value: Any) -> bool:
    # As in "<lambda>" and "policy.<locals>.act".
    return isinstance(value, FunctionType) and "<" in value.__qualname__
