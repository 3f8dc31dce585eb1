"""Our own compiled loops, and how they call a user's function."""

from __future__ import annotations

import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic, is_jitted, register_jitable
from numba.np.arrayobj import populate_array

from gym_taskexp.checks import Array

_routines: set[Callable[..., Any]] = set()


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`numba.njit`, cached on disk wherever some cache folder is writable."""
    function.__qualname__ += f"_{version(function.__module__):x}"
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


@functools.cache
def version(module: str) -> int:
    """A checksum of a module and of those whose kernels it imports, to name its cache files.

    Numba would notice a change to a kernel's own file, but not to the file of a kernel it calls,
    or of a named tuple that it takes.
    """
    names = vars(sys.modules[module])
    used = {v.__module__ for v in names.values() if _is_compiled(v) or _is_record(v)}
    others = [version(name) for name in sorted((used | {__name__}) - {module})]
    return zlib.crc32(Path(names["__file__"]).read_bytes() + repr(others).encode())


def _is_compiled(value: Any) -> bool:
    return is_jitted(value) or (isinstance(value, FunctionType) and value in _routines)


def _is_record(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


# For kernels that allocate nothing: counting references would cost more than their arithmetic.
inner_kernel = functools.partial(kernel, _nrt=False)


def routine(function: Callable[..., Any], allocates: bool = False) -> Callable[..., Any]:
    """A part of kernels that Python need not call. Its entry would take as long to compile."""
    function.__qualname__ += f"_{version(function.__module__):x}"
    _routines.add(function)
    register_jitable(error_model="numpy", _nrt=allocates)(function)
    return function


_DOUBLES = types.CPointer(types.float64)
# (count, points, parameters, their columns, step, out), which returns 0 unless it gives up.
SIGNATURE = types.int64(types.int64, _DOUBLES, _DOUBLES, types.int64, types.int64, _DOUBLES)


def address_of(function: Callable[..., int]) -> int:
    """Where `call` finds one of our own functions. It is compiled, or loaded, on first use."""
    return int(_c_function(function).address)


@functools.cache
def _c_function(function: Any) -> Any:
    # A copy, since pickle finds the original by its name.
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_{version(function.__module__):x}"
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
    try:
        return numba.cfunc(SIGNATURE, cache=True, **options)(twin)
    except RuntimeError:
        return numba.cfunc(SIGNATURE, **options)(twin)


def _array_at(_: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """In a kernel: the C-contiguous array at an address or pointer.

    Unlike `numba.carray`, it serves kernels that count no references.
    """
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, sizes = context.make_array(kind)(context, builder), unpack_tuple(builder, args[1])
        strides = [ir.IntType(64)(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        cast = builder.inttoptr if isinstance(address, types.Integer) else builder.bitcast
        data = cast(args[0], array.data.type)
        populate_array(array, data, sizes, strides, strides[-1], None)
        return array._getvalue()

    return kind(address, types.UniTuple(types.int64, len(shape)), dtype), generate


array_at: Any = intrinsic(_array_at)


def _call(_: Any, address: Any, points: Any, parameters: Any, step: Any, out: Any) -> Any:
    """In a kernel: fill the columns of `out` from those of `points`. All are C-contiguous.

    `parameters` is a vector, or has one column for all points or one for each. `address` points
    at two functions: the compiled one, and the Python one that takes over if that one gives up.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, theta, target = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2, 4)
        )
        whole = ir.IntType(64)
        count = builder.extract_value(target.shape, 1)
        stride = builder.extract_value(theta.shape, 1) if parameters.ndim == 2 else whole(1)
        values = [count, source.data, theta.data, stride, args[3], target.data]
        function_type = ir.FunctionType(whole, [value.type for value in values])
        pair = builder.inttoptr(args[0], function_type.as_pointer().as_pointer())
        status = builder.call(builder.load(pair), values)
        with builder.if_then(builder.icmp_signed("!=", status, whole(0)), likely=False):
            builder.call(builder.load(builder.gep(pair, [whole(1)])), values)

    return types.void(types.int64, points, parameters, types.int64, out), generate


call: Any = intrinsic(_call)


@routine
def multiply(transposed: Array, columns: Array, out: Array) -> None:
    """out = transposedᵀ columns. At these sizes a call to BLAS costs more than the product."""
    inner, rows = transposed.shape
    count = columns.shape[1]
    flat = out.reshape(rows * count)
    for i in range(rows * count):
        flat[i] = 0.0
    for j in range(inner):
        if count == 1:
            value = columns[j, 0]
            for i in range(rows):
                flat[i] += transposed[j, i] * value
        else:
            for i in range(rows):
                weight = transposed[j, i]
                for k in range(count):
                    out[i, k] += weight * columns[j, k]


@kernel
def evaluate(address: int, points: Array, parameters: Array, step: int, out: Array) -> None:
    call(address, points, parameters, step, out)
