"""Compiles a function of one point into a C function of many."""

from __future__ import annotations

import collections
import functools
import hashlib
import math
import re
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, literal_unroll, types
from numba.extending import intrinsic, overload, register_jitable

from gym_taskexp.checks import Array
from gym_taskexp.compile.cache import c_function
from gym_taskexp.compile.fingerprint import Fingerprint
from gym_taskexp.compile.kernels import version
from gym_taskexp.compile.snapshot import is_copy

_DOUBLES = types.CPointer(types.float64)

# Arguments are copied to the stack, so a function that writes to them harms nothing. It returns 1
# to give up, and Python then raises what there is to raise.
_TEMPLATE = """
def batch(count, source, shared, stride, step, target):
    points, out = carray(source, ({rows}, count)), carray(target, ({width}, count))
    theta = carray(shared, ({parameters}, stride))
    {allocate}
    for k in range(count):
        j = k if stride > 1 else 0
        {fill}
        try:
            is_done = store(function({arguments}), out, k, 0) == {width}
        except Exception:
            is_done = False
        if not is_done:
            for i in range({rows}):
                is_done |= not isfinite(points[i, k])
            for i in range({width}):
                out[i, k] = nan
            if not is_done:
                return 1
    return 0
"""


class Argument(NamedTuple):
    """One argument: the next `size` rows of the points or, if `is_parameter`, of the parameters.

    With `fields`, it comes as a named tuple and not as an array.
    """

    size: int
    is_parameter: bool = False
    fields: tuple[str, ...] = ()


class Layout(NamedTuple):
    """How a function is called, and how many numbers it returns."""

    arguments: tuple[Argument, ...]
    is_timed: bool
    width: int

    def rows(self, is_parameter: bool) -> int:
        return sum(a.size for a in self.arguments if a.is_parameter == is_parameter)

    def places(self) -> list[tuple[Argument, int]]:
        """Each argument with its first row."""
        before = [self._replace(arguments=self.arguments[:i]) for i in range(len(self.arguments))]
        return [(a, b.rows(a.is_parameter)) for a, b in zip(self.arguments, before, strict=True)]


@functools.cache
def record_type(fields: tuple[str, ...]) -> Any:
    return collections.namedtuple("Parameters", fields)


_outcomes: dict[tuple[str, Layout], Any] = {}
_registered: set[FunctionType] = set()


def compiled(function: Callable[..., Any], layout: Layout) -> Any:
    """The C function, or else the reason, as text, why there is none."""
    if not isinstance(function, FunctionType):
        return f"it is a {type(function).__name__}, not a plain function"
    fingerprint = Fingerprint(function)
    key = fingerprint.digest, layout
    if key not in _outcomes:
        try:
            _outcomes[key] = _compile(function, layout, fingerprint)
        except Exception as error:  # Numba has no one type for "cannot compile this"
            _outcomes[key] = f"Numba cannot compile it ({_reason(error)})"
    return _outcomes[key]


def _compile(function: FunctionType, layout: Layout, fingerprint: Fingerprint) -> Any:
    for helper in set(fingerprint.functions) - _registered:
        _registered.add(helper)
        if is_copy(helper):
            # Code from the disk finds its helpers by name, which must not be another version's.
            helper.__qualname__ += f"_{fingerprint.digest}"
        register_jitable(error_model="numpy", forceinline=True, boundscheck=is_copy(helper))(helper)
    # One file for each version of each function, so that parallel workers share no index.
    whole = repr((fingerprint.digest, layout, version(__name__), np.__version__)).encode()
    name = hashlib.blake2b(whole, digest_size=16).hexdigest() if fingerprint.is_whole else None
    return c_function(_batch_function(function, layout), name)


def _batch_function(function: FunctionType, layout: Layout) -> Any:
    """Written out as source, since Numba cannot vary a call's number of arguments."""
    names: dict[str, Any] = {"__name__": __name__, "function": function, "store": _store}
    names |= {"carray": carray, "on_stack": _on_stack, "isfinite": math.isfinite, "nan": np.nan}
    allocate, fill, arguments = [], [], []
    for n, (argument, first) in enumerate(layout.places()):
        size, cell = argument.size, "theta[{}, j]" if argument.is_parameter else "points[{}, k]"
        if argument.fields:
            names[f"Record{n}"] = record_type(argument.fields)
            cells = "".join(f"{cell.format(first + i)}, " for i in range(size))
            fill.append(f"a{n} = ({cells})")  # Numba cannot spell out a call of over 30 arguments
            arguments.append(f"Record{n}(*a{n})")
        else:
            allocate.append(f"a{n} = carray(on_stack({size}), {size})")
            fill.append(f"for i in range({size}): a{n}[i] = {cell.format(f'{first} + i')}")
            arguments.append(f"a{n}")
    source = _TEMPLATE.format(
        rows=layout.rows(False),
        parameters=layout.rows(True),
        width=layout.width,
        allocate="\n    ".join(allocate),
        fill="\n        ".join(fill),
        arguments=", ".join(arguments + ["step"] * layout.is_timed),
    )
    exec(compile(source, __file__, "exec"), names)
    return names["batch"]


def _reason(error: Exception) -> str:
    """The most specific line of Numba's nested report."""
    lines = [line.strip() for line in re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()]
    causes = [line for line in lines if re.search("Untyped|Unknown|[Uu]nsupported|Cannot", line)]
    return (causes or [line for line in lines if line] or [type(error).__name__])[0][:160]


def _allocate(_: Any, size: Any) -> Any:
    """In compiled code: room for `size` doubles on the stack."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.alloca(ir.DoubleType(), size=args[0])

    return _DOUBLES(types.intp), generate


_on_stack: Any = intrinsic(_allocate)


def _store(values: Any, out: Array, column: int, row: int) -> int:
    """In compiled code: write what fits of `values` from `row` on, and return the row after."""
    raise NotImplementedError


@overload(_store)
def _store_compiled(values: Any, out: Any, column: Any, row: Any) -> Any:
    def from_number(values: Any, out: Any, column: Any, row: Any) -> Any:
        if row < len(out):
            out[row, column] = values
        return row + 1

    def from_bare_array(values: Any, out: Any, column: Any, row: Any) -> Any:
        return _store(values.item(), out, column, row)

    def from_mixed_tuple(values: Any, out: Any, column: Any, row: Any) -> Any:
        for value in literal_unroll(values):
            row = _store(value, out, column, row)
        return row

    def from_sequence(values: Any, out: Any, column: Any, row: Any) -> Any:
        for i in range(len(values)):
            row = _store(values[i], out, column, row)
        return row

    if isinstance(values, types.Number | types.Boolean):
        return from_number
    if isinstance(values, types.Array) and values.ndim == 0:
        return from_bare_array
    is_mixed = isinstance(values, types.Tuple | types.NamedTuple)
    return from_mixed_tuple if is_mixed else from_sequence
