"""Whether a user's function is given the step `h`, and the exogenous signals `d`.

`signals` has the names of a task's exogenous signals. Where there are none, an argument that is
called `d` is like any other.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

SIGNALS = "d"
_STEP_NAMES = ("h", "step")


def takes_signals(function: Callable[..., Any], others: int, signals: Sequence[str]) -> bool:
    """Whether `function` wants `d`, somewhere after its `others` first arguments."""
    return bool(signals) and SIGNALS in list(inspect.signature(function).parameters)[others:]


def takes_step(function: Callable[..., Any], others: int = 2, signals: Sequence[str] = ()) -> bool:
    """Whether `function` wants the step `h` after its `others` first arguments."""
    extra = _later_parameters(function, others, signals)[:1]
    named = [p for p in extra if p.kind is not p.VAR_KEYWORD]
    return any(p.default is p.empty or p.name in _STEP_NAMES for p in named)


def signals_come_first(function: Callable[..., Any], others: int, signals: Sequence[str]) -> bool:
    """Whether `d` stands where the step would be put."""
    following = list(inspect.signature(function).parameters)[others : others + 1]
    return bool(signals) and following == [SIGNALS] and takes_step(function, others, signals)


def warn_if_step_is_misplaced(
    name: str, function: Callable[..., Any], others: int, signals: Sequence[str] = ()
) -> None:
    """A step that follows another optional argument would keep its default in silence."""
    if takes_step(function, others, signals):
        return
    for parameter in _later_parameters(function, others, signals):
        is_like_step = parameter.default is None or type(parameter.default) is int
        if parameter.name in _STEP_NAMES and is_like_step:
            warnings.warn(
                f"{name} keeps {parameter.name}={parameter.default} at every step: to get the "
                f"step, put {parameter.name} before the other optional arguments",
                stacklevel=2,
            )


def _later_parameters(
    function: Callable[..., Any], others: int, signals: Sequence[str]
) -> list[inspect.Parameter]:
    later = list(inspect.signature(function).parameters.values())[others:]
    return [p for p in later if not (signals and p.name == SIGNALS)]
