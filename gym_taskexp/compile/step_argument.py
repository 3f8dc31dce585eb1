"""Whether a user's cost, law or module is given the step."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

_STEP_NAMES = ("h", "step")


def takes_step(function: Callable[..., Any], others: int = 2) -> bool:
    """Whether `function` wants the step `h` after its `others` first arguments."""
    extra = list(inspect.signature(function).parameters.values())[others : others + 1]
    named = [p for p in extra if p.kind is not p.VAR_KEYWORD]
    return any(p.default is p.empty or p.name in _STEP_NAMES for p in named)


def warn_if_step_is_misplaced(name: str, function: Callable[..., Any], others: int) -> None:
    """A step that follows another optional argument would keep its default in silence."""
    if takes_step(function, others):
        return
    for parameter in list(inspect.signature(function).parameters.values())[others:]:
        is_like_step = parameter.default is None or type(parameter.default) is int
        if parameter.name in _STEP_NAMES and is_like_step:
            warnings.warn(
                f"{name} keeps {parameter.name}={parameter.default} at every step: to get the "
                f"step, put {parameter.name} before the other optional arguments",
                stacklevel=2,
            )
