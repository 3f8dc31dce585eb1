"""Checks on what users pass in. Each error is one line that names the value and the fix."""

from __future__ import annotations

import difflib
import keyword
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class InputError(ValueError):
    """Bad input. Its message is one line that names the value and the fix.

    The command line prints it without a traceback. It is a `ValueError`.

    Example:
        >>> from gym_taskexp import InputError, feature_library
        >>> try:
        ...     feature_library(2, 1, degree=0)
        ... except InputError as error:
        ...     print(error)
        degree is 0: give a whole number from 1 to 20
    """


def brief(value: Any, width: int = 80) -> str:
    """`value` on one short line, for an error message."""
    text = " ".join(repr(value.tolist() if isinstance(value, np.ndarray) else value).split())
    return text if len(text) <= width else text[: width - 1] + "…"


def listed(words: Sequence[str], conjunction: str) -> str:
    """As in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def is_attribute_name(name: Any) -> bool:
    """Whether `name` can be a field of the records `p` and `d`."""
    is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return is_word and not name.startswith("_")


def whole_number(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < low or (high is not None and value > high):
        span = f"of {low} or more" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} is {brief(value)}: give a whole number {span}")
    return int(value)


def real_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        kind = "number of 0 or more" if allow_zero else "number above 0"
        raise InputError(f"{name} is {brief(value)}: give a finite {kind}")
    return float(value)


def float_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """A fresh C-ordered array. A lone number is repeated to fill `shape`."""
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is {brief(value)}: give an array of numbers") from None
    if shape is not None and array.ndim == 0:
        return np.full(shape, array)
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}: give an array of shape {shape}")
    return array


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A fresh, finite array of exactly `shape`."""
    # Every step of an env or agent comes through here, so small valid arrays take a short cut.
    is_small = type(value) is np.ndarray and value.shape == shape and value.size < 200
    if is_small and value.dtype.kind == "f":
        numbers = value.tolist() if len(shape) == 1 else value.ravel().tolist()
        if math.isfinite(sum(numbers)):
            return value.astype(float, "C")
    array = float_array(name, value)
    if array.ndim == 0 and shape == (1,):
        array = array.reshape(1)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}: give an array of shape {shape}")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name} holds {array[tuple(where)]} at {where.tolist()}: "
            "give finite numbers, with no NaN or inf"
        )
    return array


def unknown(kind: str, value: Any, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(value), names, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {brief(value)}: {hint}choose from {', '.join(names)}")
