"""How a kernel calls a function that it was not compiled with. Only this folder knows pointers.

A *handle* is an array of one record, which has the addresses of a function's machine code and the
sizes of its arguments. `call` checks those sizes, so no function reads or writes outside an array.

A handle is good only in this process, and only while its owner lives. So keep the owner, and ask it
for its `handle` at each call of a kernel. A handle that was kept by mistake refuses to be pickled.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, NoReturn

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import unpack_tuple
from numba.np.arrayobj import populate_array

from gym_taskexp.checks import Array
from gym_taskexp.compile.errors import pending
from gym_taskexp.compile.kernels import routine, version

Handle = Array
# Numba's own annotation takes the typing context for an argument of the caller's.
intrinsic: Any = extending.intrinsic

# Every function is `f(count, points, parameters, parameter_columns, step, out)` in C. It returns 0,
# or 1 to give up.
_DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.int64(types.int64, _DOUBLES, _DOUBLES, types.int64, types.int64, _DOUBLES)
_C_INT = ctypes.c_int64
_C_DOUBLES = ctypes.POINTER(ctypes.c_double)
Callback = ctypes.CFUNCTYPE(_C_INT, _C_INT, _C_DOUBLES, _C_DOUBLES, _C_INT, _C_INT, _C_DOUBLES)

_INT64 = ir.IntType(64)


class _NotPicklable:
    def __reduce__(self) -> NoReturn:
        raise TypeError("a handle means nothing in another process: keep its owner instead")


def handle_type(fields: list[Any]) -> np.dtype:
    return np.dtype(fields, metadata={"guard": _NotPicklable()})


# `first` is tried first, and `fallback` takes over if that gives up. `refusal` reports a misfit.
_FIELDS = ("first", "fallback", "refusal", "point_rows", "parameter_rows", "result_rows")
FUNCTION = handle_type([(name, "i8") for name in _FIELDS])


def _refuse(*_: Any) -> int:
    pending.error = ValueError("a compiled function was given arrays that do not fit it")
    return 0


_REFUSE = Callback(_refuse)
GIVE_UP = Callback(lambda *_: 1)
DO_NOTHING = Callback(lambda *_: 0)


def function_handle(
    first: Any, fallback: Any, point_rows: int, parameter_rows: int, result_rows: int
) -> Handle:
    """`first` and `fallback` are Numba's C functions or `Callback`s, which the caller must keep."""
    addresses = [_address(code) for code in (first, fallback, _REFUSE)]
    return np.array([(*addresses, point_rows, parameter_rows, result_rows)], FUNCTION)


def _address(code: Any) -> int:
    if isinstance(code, Callback):
        return ctypes.cast(code, ctypes.c_void_p).value or 0
    return int(code.address)


NO_FUNCTION = function_handle(DO_NOTHING, DO_NOTHING, 0, 0, 0)


@routine
def exists(function: Handle) -> bool:
    """Whether this is any handle but `NO_FUNCTION`."""
    return function[0]["result_rows"] > 0


@intrinsic
def call(_: Any, function: Any, points: Any, parameters: Any, step: Any, out: Any) -> Any:
    """In a kernel: `call(function, points, parameters, step, out)` fills the columns of `out`.

    `function` is a handle, or a `FUNCTION` field of one. It reads the first rows of `points`, and
    writes the first rows of `out`. `parameters` is a vector, or has one column for all points or
    one for each. All are C-contiguous. An error waits for `raise_pending`.
    """
    if any(a.layout != "C" or a.dtype != types.float64 for a in (points, parameters, out)):
        return None  # Numba then refuses to compile the caller

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        record = _record_address(context, builder, function, args[0])
        source = context.make_array(points)(context, builder, args[1])
        theta = context.make_array(parameters)(context, builder, args[2])
        target = context.make_array(out)(context, builder, args[4])

        def field(name: str) -> Any:
            return builder.load(builder.gep(record, [_INT64(_FIELDS.index(name))]))

        point_rows, point_columns = unpack_tuple(builder, source.shape)
        parameter_rows, parameter_columns = [*unpack_tuple(builder, theta.shape), _INT64(1)][:2]
        result_rows, count = unpack_tuple(builder, target.shape)
        compare = builder.icmp_signed
        conditions = [
            compare(">=", point_rows, field("point_rows")),
            compare(">=", parameter_rows, field("parameter_rows")),
            compare(">=", result_rows, field("result_rows")),
            compare("==", point_columns, count),
            builder.or_(
                compare("==", parameter_columns, _INT64(1)), compare("==", parameter_columns, count)
            ),
        ]
        fits = functools.reduce(builder.and_, conditions)

        values = [count, source.data, theta.data, parameter_columns, args[3], target.data]
        pointer = ir.FunctionType(_INT64, [value.type for value in values]).as_pointer()
        first = builder.select(fits, field("first"), field("refusal"))
        status = builder.call(builder.inttoptr(first, pointer), values)
        with builder.if_then(compare("!=", status, _INT64(0)), likely=False):
            builder.call(builder.inttoptr(field("fallback"), pointer), values)

    return types.void(function, points, parameters, types.int64, out), generate


def _record_address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        value = context.make_array(kind)(context, builder, value).data
    return builder.bitcast(value, _INT64.as_pointer())


# A *method* is one of our own routines, `method(record, points, parameters, work)`, that a larger
# handle carries in a `FUNCTION` field. So one kernel serves models that step in different ways.


@routine
def call_method(method: Any, owner: Handle, points: Array, parameters: Array, work: Array) -> None:
    call(method, points, parameters, _address_of(owner), work)


@functools.cache
def compiled_method(method: Callable[..., None], owner_type: np.dtype) -> Any:
    """The C function of `method`. `owner_type` must have the fields that `_method_entry` reads."""
    names = globals() | {"method": method, "owner_type": owner_type}
    entry = FunctionType(_method_entry.__code__, names)
    entry.__qualname__ = f"{method.__qualname__}_{version(__name__):x}"
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
    try:
        return numba.cfunc(SIGNATURE, cache=True, **options)(entry)
    except RuntimeError:  # no cache folder is writable
        return numba.cfunc(SIGNATURE, **options)(entry)


# `compiled_method` binds these two for each copy of `_method_entry`.
method: Any = None
owner_type: Any = None


def _method_entry(count: int, points: Any, theta: Any, columns: int, owner: int, work: Any) -> int:
    record = _array_at(owner, (1,), owner_type)[0]
    method(
        record,
        _array_at(points, (record.rows, count), np.float64),
        _array_at(theta, (record.parameter_rows, columns), np.float64),
        _array_at(work, (record.work_rows, count), np.float64),
    )
    return 0


@intrinsic
def _address_of(_: Any, handle: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(_record_address(context, builder, handle, args[0]), _INT64)

    return types.int64(handle), generate


@intrinsic
def _array_at(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """The C-contiguous array at an address. Unlike `numba.carray`, it counts no references."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        sizes = unpack_tuple(builder, args[1])
        strides = [_INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        cast = builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast
        populate_array(array, cast(args[0], array.data.type), sizes, strides, strides[-1], None)
        return array._getvalue()

    return kind(address, types.UniTuple(types.int64, len(shape)), dtype), generate
