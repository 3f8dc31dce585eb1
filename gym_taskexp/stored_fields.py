"""The fields of a stored file, each checked as it is read, so that any damage is named.

A reader asks for a field by its type, range and shape. Where a file also holds a checksum of each
field, a change that leaves the field plausible is found too.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief

CHECKSUMS = "checksums"
# None stands for an axis of any length.
Shape = tuple[int | None, ...]
_SHOWN_WIDTH = 40


class DamagedFileError(InputError):
    """A stored file that is not as it was written. `problem` names the field, if it can."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.path = path
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.path} is damaged: {self.problem}"


class NewerFormatError(InputError):
    """A file that is not damaged, though this release cannot read it."""


class Fields:
    """Named values from the file at `path`: a JSON table or list, or an archive's arrays.

    Each method returns the field as the type that it names, or raises `DamagedFileError`.
    `prefix` says where in the file these fields are, as in "header.task.".
    """

    def __init__(self, path: Path, values: Mapping[str, Any], prefix: str = "") -> None:
        self.path = path
        self.values = dict(values)
        self.prefix = prefix

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def damaged(self, name: str, problem: str) -> DamagedFileError:
        """The error to raise. `problem` goes on from the field's name, as in "is missing"."""
        printable_name = repr(self.prefix + name)[1:-1]
        return DamagedFileError(self.path, f"{printable_name} {problem}")

    def unexpected(self, name: str, expected: str) -> DamagedFileError:
        """The error to raise for a value that is not what `expected` describes."""
        value = brief(self.values[name], _SHOWN_WIDTH)
        return self.damaged(name, f"is {value}, and should be {expected}")

    def value(self, name: str) -> Any:
        """A field of any type."""
        if name not in self.values:
            raise self.damaged(name, "is missing")
        return self.values[name]

    def text(self, name: str) -> str:
        value = self.value(name)
        if not isinstance(value, str):
            raise self.unexpected(name, "text")
        return value

    def whole_number(self, name: str, low: int = 0, high: float = math.inf) -> int:
        value = self.value(name)
        if type(value) is not int or not low <= value <= high:
            span = f"of {low} or more" if high == math.inf else f"from {low} to {high:,}"
            raise self.unexpected(name, f"a whole number {span}")
        return value

    def number(self, name: str) -> float:
        """A finite number that is not negative, such as a duration."""
        value = self.value(name)
        if type(value) not in (int, float) or not 0 <= value < 1e308:
            raise self.unexpected(name, "a finite number of 0 or more")
        return float(value)

    def table(self, name: str) -> Fields:
        value = self.value(name)
        if not isinstance(value, dict):
            raise self.unexpected(name, "a table")
        return Fields(self.path, value, f"{self.prefix}{name}.")

    def sequence(self, name: str) -> Fields:
        """A list, whose items are the fields "0", "1" and so on."""
        value = self.value(name)
        if not isinstance(value, list):
            raise self.unexpected(name, "a list")
        items = {str(index): item for index, item in enumerate(value)}
        return Fields(self.path, items, f"{self.prefix}{name}.")

    def texts(self, name: str) -> list[str]:
        items = self.sequence(name)
        return [items.text(index) for index in items]

    def whole_numbers(self, name: str, low: int = 0, high: float = math.inf) -> list[int]:
        items = self.sequence(name)
        return [items.whole_number(index, low, high) for index in items]

    def array(self, name: str, shape: Shape | None = None) -> Array:
        """An array of real numbers, which may be NaN or infinite."""
        array = self.value(name)
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
            raise self.unexpected(name, "an array of numbers")
        if shape is not None and not _has_shape(array, shape):
            expected = str(shape).replace("None", "any")
            raise self.damaged(name, f"has shape {array.shape}, and should have {expected}")
        return array

    def finite_array(self, name: str, shape: Shape | None = None) -> Array:
        array = self.array(name, shape)
        self.require(name, np.isfinite(array), "finite")
        return array

    def numbers(self, name: str, shape: Shape | None = None, *, of_flags: bool = False) -> Array:
        """Nested lists of finite numbers, or of true and false, as JSON holds an array."""
        entries = np.array(self.value(name), dtype=object)
        if not all(type(n) is bool if of_flags else _is_real(n) for n in entries.ravel()):
            raise self.unexpected(name, "an array of numbers")
        as_array = Fields(self.path, {name: entries.astype(float)}, self.prefix)
        return as_array.finite_array(name, shape)

    def count_array(self, name: str, shape: Shape) -> Array:
        """An array of integers that are not negative."""
        array = self.array(name, shape)
        if array.dtype.kind == "f":
            raise self.unexpected(name, "whole numbers")
        self.require(name, array >= 0, "0 or more")
        return array

    def require(self, name: str, is_valid: Array, expected: str) -> None:
        """Name the first entry of an array at which `is_valid` is false."""
        if not is_valid.all():
            index = np.argwhere(~is_valid)[0].tolist()
            entry = self.values[name][tuple(index)]
            raise self.damaged(name, f"holds {entry} at {index}, and should be {expected}")

    def require_version(self, supported: int) -> None:
        version = self.whole_number("format_version", low=1)
        if version > supported:
            raise NewerFormatError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{supported}: upgrade gym-taskexp"
            )

    def verify(self, recorded: Fields) -> None:
        """Compare the fields with what `checksums_of` gave when they were written."""
        for name in recorded:
            if _checksum(self.value(name)) != recorded.value(name):
                raise self.damaged(name, "does not match its checksum")

    def verify_own_checksums(self) -> None:
        """For a table from `with_checksums`. The files of earlier releases have none."""
        if CHECKSUMS in self:
            self.verify(self.table(CHECKSUMS))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DamagedFileError(path, "the file is missing") from None
    except OSError as error:
        raise DamagedFileError(path, f"the file cannot be read ({error.strerror})") from None


def read_json(path: Path) -> Fields:
    return Fields(path, json_table(path, read_bytes(path), "the file"))


def json_table(path: Path, content: bytes, subject: str) -> dict[str, Any]:
    try:
        table = json.loads(content)
    except json.JSONDecodeError as error:
        problem = f"{subject} is cut short or garbled at line {error.lineno}"
        raise DamagedFileError(path, problem) from None
    except (ValueError, RecursionError):
        raise DamagedFileError(path, f"{subject} is not JSON text") from None
    if not isinstance(table, dict):
        raise DamagedFileError(path, f"{subject} holds no JSON table")
    return table


def checksums_of(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: _checksum(value) for name, value in values.items()}


def with_checksums(table: Mapping[str, Any]) -> dict[str, Any]:
    return {**table, CHECKSUMS: checksums_of(table)}


def _checksum(value: Any) -> str:
    if isinstance(value, np.ndarray):
        content = f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    else:
        as_read_back = json.loads(json.dumps(value))
        content = json.dumps(as_read_back, sort_keys=True).encode()
    return f"{zlib.crc32(content):08x}"


def _has_shape(array: Array, shape: Shape) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, length) for length, wanted in zip(array.shape, shape, strict=True))


def _is_real(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < 1e308)
