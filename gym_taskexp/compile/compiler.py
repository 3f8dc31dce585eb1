"""Compiles a function of one point into a C function of many."""

from __future__ import annotations

import collections
import functools
import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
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
from gym_taskexp.compile.optional_arguments import SIGNALS
from gym_taskexp.compile.snapshot import is_copy

_DOUBLES = types.CPointer(types.float64)

# Arguments are copied to the stack, so a function that writes to them harms nothing. If it raises
# at a finite point, the batch gives up, and Python then raises what there is to raise.
_TEMPLATE = """
def batch(count, source, parameters, parameter_columns, step, target):
    points = carray(source, ({rows}, count))
    theta = carray(parameters, ({parameters}, parameter_columns))
    out = carray(target, ({width}, count))
    {allocations}
    for k in range(count):
        j = k if parameter_columns > 1 else 0
        {copies}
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


@dataclass(frozen=True)
class CallSignature:
    """How a function is called, and how many numbers it returns.

    A timed one also gets the step. One with `signals` gets them as the named tuple `d`, from the
    rows of the points that follow its arguments.
    """

    arguments: tuple[Argument, ...]
    is_timed: bool
    width: int
    signals: tuple[str, ...] = ()

    @functools.cached_property
    def point_rows(self) -> int:
        return self.first_signal_row + len(self.signals)

    @functools.cached_property
    def first_signal_row(self) -> int:
        return sum(argument.size for argument in self.arguments if not argument.is_parameter)

    @functools.cached_property
    def parameter_rows(self) -> int:
        return sum(argument.size for argument in self.arguments if argument.is_parameter)

    @functools.cached_property
    def first_rows(self) -> list[tuple[Argument, int]]:
        """Each argument, with its first row in the points or in the parameters."""
        rows_taken = {False: 0, True: 0}
        places = []
        for argument in self.arguments:
            places.append((argument, rows_taken[argument.is_parameter]))
            rows_taken[argument.is_parameter] += argument.size
        return places


@functools.cache
def record_type(fields: tuple[str, ...]) -> Any:
    """The class of `p`, which has a model's parameters as attributes."""
    return collections.namedtuple("Parameters", fields)


@functools.cache
def signals_type(fields: tuple[str, ...]) -> Any:
    """The class of `d`, which has a task's exogenous signals as attributes."""
    return collections.namedtuple("Signals", fields)


_outcomes: dict[tuple[str, CallSignature], Any] = {}
_registered: set[FunctionType] = set()


def compiled(function: Callable[..., Any], signature: CallSignature) -> Any:
    """The C function, or else the reason, as text, why there is none."""
    if not isinstance(function, FunctionType):
        return f"it is a {type(function).__name__}, not a plain function"
    fingerprint = Fingerprint(function)
    key = fingerprint.digest, signature
    if key not in _outcomes:
        try:
            _outcomes[key] = _compile(function, signature, fingerprint)
        except Exception as error:  # Numba has no one type for "cannot compile this"
            _outcomes[key] = f"Numba cannot compile it ({_reason(error)})"
    return _outcomes[key]


def _compile(function: FunctionType, signature: CallSignature, fingerprint: Fingerprint) -> Any:
    for helper in set(fingerprint.functions) - _registered:
        _registered.add(helper)
        if is_copy(helper):
            # Code from the disk finds its helpers by name, which must not be another version's.
            helper.__qualname__ += f"_{fingerprint.digest}"
        register_jitable(error_model="numpy", forceinline=True, boundscheck=is_copy(helper))(helper)
    # One file for each version of each function, so that parallel workers share no index.
    identity = repr((fingerprint.digest, signature, version(__name__), np.__version__)).encode()
    name = hashlib.blake2b(identity, digest_size=16).hexdigest() if fingerprint.is_whole else None
    return c_function(_batch_function(function, signature), name)


def _batch_function(function: FunctionType, signature: CallSignature) -> Any:
    """Written out as source, since Numba cannot vary a call's number of arguments."""
    names: dict[str, Any] = {"__name__": __name__, "function": function, "store": _store}
    names |= {"carray": carray, "on_stack": _on_stack, "isfinite": math.isfinite, "nan": np.nan}
    allocations: list[str] = []
    copies: list[str] = []
    arguments: list[str] = []
    for n, (argument, first) in enumerate(signature.first_rows):
        size = argument.size
        cell = "theta[{}, j]" if argument.is_parameter else "points[{}, k]"
        if argument.fields:
            names[f"Record{n}"] = record_type(argument.fields)
            cells = "".join(f"{cell.format(first + i)}, " for i in range(size))
            copies.append(f"a{n} = ({cells})")  # Numba cannot spell out a call of over 30 arguments
            arguments.append(f"Record{n}(*a{n})")
        else:
            allocations.append(f"a{n} = carray(on_stack({size}), {size})")
            copies.append(f"for i in range({size}): a{n}[i] = {cell.format(f'{first} + i')}")
            arguments.append(f"a{n}")
    if signature.is_timed:
        arguments.append("step")
    if signature.signals:
        names["Signals"] = signals_type(signature.signals)
        rows = range(signature.first_signal_row, signature.point_rows)
        cells = "".join(f"points[{row}, k], " for row in rows)
        copies.append(f"signals = ({cells})")
        arguments.append(f"{SIGNALS}=Signals(*signals)")
    source = _TEMPLATE.format(
        rows=signature.point_rows,
        parameters=signature.parameter_rows,
        width=signature.width,
        allocations="\n    ".join(allocations),
        copies="\n        ".join(copies),
        arguments=", ".join(arguments),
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
