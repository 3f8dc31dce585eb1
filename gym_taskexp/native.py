"""Turns a user's function of one point into machine code that every kernel can call.

Kernels take the *address* of that code, so they compile once, for all systems, and Numba can cache
them on disk. A function that Numba rejects gets a Python callback at an address of the same type.

Arrays hold one point a column, which lets the kernels' loops vectorise across points.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import inspect
import re
import sys
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import carray, literal_unroll, types
from numba.extending import intrinsic, overload, register_jitable

from gym_taskexp.checks import Array

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(types.int64, _DOUBLES, _DOUBLES, types.int64, _DOUBLES)
_C_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(
    None, ctypes.c_int64, _C_DOUBLES, _C_DOUBLES, ctypes.c_int64, _C_DOUBLES
)
_NO_PARAMETERS = np.zeros(0)
# An exception cannot cross compiled code, so callbacks leave it here for `raise_pending`.
_pending: list[BaseException] = []


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`numba.njit`, cached on disk wherever some cache folder is writable."""
    function.__qualname__ += f"_{_version(function.__module__):x}"
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:
        return numba.njit(function, error_model="numpy", **options)


@functools.cache
def _version(module: str) -> int:
    """A checksum of a module and of those whose kernels it imports, to name its cache files.

    Numba would notice a change to a kernel's own file, but not to the file of a kernel it calls.
    """
    names = vars(sys.modules[module])
    called = {v.__module__ for v in names.values() if numba.extending.is_jitted(v)} | {__name__}
    others = [_version(name) for name in sorted(called - {module})]
    return zlib.crc32(Path(names["__file__"]).read_bytes() + repr(others).encode())


# For kernels that allocate nothing: counting references would cost more than their arithmetic.
inner_kernel = functools.partial(kernel, _nrt=False)


def raise_pending() -> None:
    """Raise what a Python callback raised during the last kernel."""
    if _pending:
        raise _pending.pop()


def _call(_: Any, address: Any, points: Any, parameters: Any, step: Any, out: Any) -> Any:
    """In a kernel: fill the columns of `out` from those of `points`. Both are C-contiguous."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, theta, target = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2, 4)
        )
        count = builder.extract_value(target.shape, 1)
        values = [count, source.data, theta.data, args[3], target.data]
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function_type.as_pointer()), values)

    return types.void(types.int64, points, parameters, types.int64, out), generate


call: Any = intrinsic(_call)


@inner_kernel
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
def _evaluate(address: int, points: Array, parameters: Array, step: int, out: Array) -> None:
    call(address, points, parameters, step, out)


@dataclass(frozen=True)
class PointFunction:
    """`function(x, u)` or, given `parameter_dim`, `function(x, θ)`; either may also take `h`."""

    function: Callable[..., Any]
    state_dim: int
    input_dim: int
    width: int
    parameter_dim: int = 0

    @property
    def address(self) -> int:
        return _build(self)[0]

    def __call__(self, points: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> Array:
        """Values (width × n) at `points`, whose columns are [x, u] or, for a law, x."""
        out = np.empty((self.width, points.shape[1]))
        _evaluate(self.address, np.require(points, float, ["C", "W"]), parameters, step, out)
        raise_pending()
        return out


def takes_step(function: Callable[..., Any], others: int = 2) -> bool:
    """Whether `function` wants the step `h` after its `others` first arguments."""
    extra = list(inspect.signature(function).parameters.values())[others : others + 1]
    return any(p.default is p.empty or p.name in ("h", "step") for p in extra)


@functools.cache
def _build(spec: PointFunction) -> tuple[int, Any]:
    """The code's address, and the object that keeps it alive."""
    try:
        compiled = _compile(spec)
    except Exception as error:  # Numba has no one type for "cannot compile this"
        name = getattr(spec.function, "__name__", repr(spec.function))
        warnings.warn(
            f"{name} runs in Python, which is many times slower, because Numba cannot compile "
            f"it ({_reason(error)}): use plain NumPy and math for full speed",
            RuntimeWarning,
            stacklevel=2,
        )
        callback = _python_callback(spec)
        return ctypes.cast(callback, ctypes.c_void_p).value or 0, callback
    return compiled.address, compiled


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


def _store(values: Any, out: Array, column: int) -> None:
    out[:, column] = values


@overload(_store)
def _store_compiled(values: Any, out: Any, column: Any) -> Any:
    def from_number(values: Any, out: Any, column: Any) -> None:
        out[0, column] = values

    def from_mixed_tuple(values: Any, out: Any, column: Any) -> None:
        row = 0
        for value in literal_unroll(values):
            out[row, column] = value
            row += 1  # noqa: SIM113 (literal_unroll cannot be enumerated)

    def from_sequence(values: Any, out: Any, column: Any) -> None:
        fits = len(values) == len(out)
        for row in range(len(out)):
            out[row, column] = values[row] if fits else np.nan

    if isinstance(values, types.Number):
        return from_number
    return from_mixed_tuple if isinstance(values, types.Tuple) else from_sequence


_registered: set[Callable[..., Any]] = set()


def _register(function: Any) -> None:
    """Let Numba compile `function`, and the helpers that it calls from its own file."""
    if function in _registered:
        return
    _registered.add(function)
    register_jitable(error_model="numpy", forceinline=True)(function)
    used = inspect.getclosurevars(function)
    for helper in (*used.globals.values(), *used.nonlocals.values()):
        if inspect.isfunction(helper) and helper.__module__ == function.__module__:
            _register(helper)


def _compile(spec: PointFunction) -> Any:
    function = getattr(spec.function, "py_func", spec.function)
    if not inspect.isfunction(function):
        raise TypeError(f"it is a {type(function).__name__}, not a plain function")
    _register(function)
    dx, width, is_law = spec.state_dim, spec.width, spec.parameter_dim > 0
    du = 0 if is_law else spec.input_dim
    parameter_dim, timed = spec.parameter_dim, takes_step(function)

    def batch(count: int, source: Any, theta: Any, step: int, target: Any) -> None:
        x, u = carray(_on_stack(dx), dx), carray(_on_stack(du), du)
        points, out = carray(source, (dx + du, count)), carray(target, (width, count))
        second = carray(theta, parameter_dim) if is_law else u
        for k in range(count):
            for i in range(dx):
                x[i] = points[i, k]
            for i in range(du):
                u[i] = points[dx + i, k]
            if timed:
                _store(function(x, second, step), out, k)
            else:
                _store(function(x, second), out, k)

    # Only our own systems are cached: a user's function may read globals that have changed since.
    if function.__module__.startswith("gym_taskexp.systems."):
        # One cache file for each version of each function, so that parallel workers share no index.
        version = _version(function.__module__)
        batch.__qualname__ = f"{function.__module__}.{function.__name__}_{version:x}"
        with contextlib.suppress(RuntimeError):
            return numba.cfunc(_SIGNATURE, cache=True, error_model="numpy")(batch)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        return numba.cfunc(_SIGNATURE, error_model="numpy")(batch)


def _python_callback(spec: PointFunction) -> Any:
    dx, is_law = spec.state_dim, spec.parameter_dim > 0
    rows, timed = dx if is_law else dx + spec.input_dim, takes_step(spec.function)

    def batch(count: int, source: Any, theta: Any, step: int, target: Any) -> None:
        out = np.ctypeslib.as_array(target, (spec.width, count))
        out[:] = np.nan
        if _pending:
            return
        try:
            points = np.ctypeslib.as_array(source, (rows, count)).T.copy()
            parameters = np.ctypeslib.as_array(theta, (spec.parameter_dim,)) if is_law else None
            extra = (step,) if timed else ()
            with np.errstate(all="ignore"):
                for k in np.flatnonzero(np.isfinite(points).all(axis=1)):
                    second = parameters if is_law else points[k, dx:]
                    with contextlib.suppress(ArithmeticError):  # an overflow loses, as compiled
                        _store(spec.function(points[k, :dx], second, *extra), out, int(k))
        except BaseException as error:
            _pending.append(error)

    return _CALLBACK(batch)
