"""Tables of options, in which lists are crossed."""

from __future__ import annotations

import itertools
import math
from typing import Any

from gym_taskexp.checks import InputError, brief

MAX_SETTINGS = 10_000
_MAX_DEPTH = 20
_MATRIX_OPTIONS = ("true_matrix", "hessian")


def choices(name: str, value: Any) -> list[Any]:
    """The values to cross: those of a list, unless the list is one value, such as a matrix."""
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{name} is an empty list: give at least one value")
    if name == "state_bounds" and not any(isinstance(v, dict) for v in value):
        return [value]
    if name == "true_parameters" and not isinstance(value[0], list | dict):
        return [value]
    is_matrix = isinstance(value[0], list) and not any(isinstance(v, list) for v in value[0])
    return [value] if name in _MATRIX_OPTIONS and is_matrix else value


def count(table: dict[str, Any]) -> int:
    """How many settings a table crosses to, without making them."""
    total = math.prod(
        sum(count(v) if _is_table(key, v) else 1 for v in choices(key, value))
        for key, value in table.items()
    )
    if total > MAX_SETTINGS:
        shown = f"{total:,}" if total < 1e15 else "too many"
        raise InputError(f"the options cross to {shown} settings: use at most {MAX_SETTINGS:,}")
    return total


def crossed(table: dict[str, Any]) -> list[dict[str, Any]]:
    each = [
        [one for v in choices(key, value) for one in (crossed(v) if _is_table(key, v) else [v])]
        for key, value in table.items()
    ]
    return [dict(zip(table, values, strict=True)) for values in itertools.product(*each)]


def _is_table(name: str, value: Any) -> bool:
    """Whether its own lists are crossed. Those of `state_bounds` are each a low and a high."""
    return isinstance(value, dict) and name != "state_bounds"


def require_savable(name: str, value: Any, depth: int = 0) -> None:
    """TOML has dates and any depth, which a run's JSON cannot hold."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{name} is nested too deeply: use at most {_MAX_DEPTH} levels")
    if isinstance(value, dict):
        for key, inner in value.items():
            require_savable(key, inner, depth + 1)
    elif isinstance(value, list | tuple):
        for inner in value:
            require_savable(name, inner, depth + 1)
    elif not isinstance(value, str | int | float | None):
        raise InputError(
            f"{name} is {brief(value)}: give a number, text in quotes, a list or a table"
        )
