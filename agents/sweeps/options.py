"""Tables of options, in which lists are crossed.

The table {"power": [5, 10], "horizon": [20, 50]} stands for four settings.
"""

from __future__ import annotations

import itertools
from typing import Any

from agents.sweeps.limits import MAX_NESTING, MAX_SETTINGS
from gym_taskexp.checks import InputError, brief

Options = dict[str, Any]

_MATRIX_OPTIONS = ("true_matrix", "hessian")
_MAX_COUNT_SHOWN = 1e15


def choices(name: str, value: Any) -> list[Any]:
    """The values to cross: those of a list, unless the list is one value, such as a matrix."""
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{name} is an empty list: give at least one value")
    return [value] if _is_one_value(name, value) else value


def count_settings(table: Options) -> int:
    """How many settings a table crosses to, without making them. Too many are refused."""
    total = 1
    for name, value in table.items():
        total *= sum(
            count_settings(choice) if _is_table(name, choice) else 1
            for choice in choices(name, value)
        )
    if total > MAX_SETTINGS:
        shown = f"{total:,}" if total < _MAX_COUNT_SHOWN else "too many"
        raise InputError(f"the options cross to {shown} settings: use at most {MAX_SETTINGS:,}")
    return total


def crossed(table: Options) -> list[Options]:
    """Every setting that a table stands for. The lists of inner tables are crossed too."""
    values_by_option = []
    for name, value in table.items():
        values: list[Any] = []
        for choice in choices(name, value):
            values += crossed(choice) if _is_table(name, choice) else [choice]
        values_by_option.append(values)
    combinations = itertools.product(*values_by_option)
    return [dict(zip(table, combination, strict=True)) for combination in combinations]


def require_savable(name: str, value: Any, depth: int = 0) -> None:
    """TOML has dates and any depth, which a run's JSON cannot hold."""
    if depth > MAX_NESTING:
        raise InputError(f"{name} is nested too deeply: use at most {MAX_NESTING} levels")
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


def _is_one_value(name: str, value: list[Any]) -> bool:
    first = value[0]
    if name == "state_bounds":  # a low and a high, unless it lists tables
        return not any(isinstance(entry, dict) for entry in value)
    if name == "true_parameters":  # a vector
        return not isinstance(first, list | dict)
    if name in _MATRIX_OPTIONS:  # a list of rows
        return isinstance(first, list) and not any(isinstance(entry, list) for entry in first)
    return False


def _is_table(name: str, value: Any) -> bool:
    """Whether the lists in `value` are crossed. Those of `state_bounds` are a low and a high."""
    return isinstance(value, dict) and name != "state_bounds"
