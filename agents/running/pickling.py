"""Pickles an agent's policy in mid-episode, though it may be a closure.

A subclass of `Agent` may return any function from `policy`. Plain pickle refuses a closure, and
`copy.deepcopy` would leave it shared between two agents. Cloudpickle copies it by value. What the
closure holds of the agent is pickled by name only, so that the copy's policy works on the copy.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle


def dumps(value: Any, shared: Mapping[str, Any]) -> bytes:
    """Pickle `value`, with each of the `shared` objects replaced by its name."""
    names = {id(each): name for name, each in shared.items()}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return names.get(id(obj))

    buffer = io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()


def loads(content: bytes, shared: Mapping[str, Any]) -> Any:
    """Undo `dumps`, with these `shared` objects in place of the first ones."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return shared[name]

    return Unpickler(io.BytesIO(content)).load()
