"""A user's function that kernels can call: compiled where that changes nothing, else in Python."""

from __future__ import annotations

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile.compiler import Argument, Layout, compiled, record_type
from gym_taskexp.compile.errors import blame, pending, raise_pending
from gym_taskexp.compile.handles import DO_NOTHING, GIVE_UP, Callback, Handle, call, function_handle
from gym_taskexp.compile.kernels import kernel, require_jit
from gym_taskexp.compile.snapshot import Frozen, freeze, is_ours

_DOMAIN_ERRORS = ("math domain error", "expected a ")  # the second from Python 3.14 on
_NO_PARAMETERS = np.zeros(0)
# Loose enough for a table in single precision, and for sums in another order.
_RELATIVE, _OF_TYPICAL = 1e-6, 1e-11


class Probe(NamedTuple):
    """Points of like size (rows × n), their parameters (rows × n) and steps (n), to compare at."""

    points: Array
    parameters: Array
    steps: Array


def takes_step(function: Callable[..., Any], others: int = 2) -> bool:
    """Whether `function` wants the step `h` after its `others` first arguments."""
    extra = list(inspect.signature(function).parameters.values())[others : others + 1]
    return any(p.default is p.empty or p.name in ("h", "step") for p in extra)


class PointFunction:
    """`function(*arguments)`, or `function(*arguments, h)`, at many points. Make it with `of`.

    Where Python would overflow, divide by zero or leave a domain of `math`, the value is not
    finite, so that a rollout which diverges just loses. Any other exception reaches the caller.
    """

    def __init__(self, name: str, function: Frozen, layout: Layout) -> None:
        self.name, self.function, self._layout = name, function, layout
        self.width, self._places = layout.width, layout.places()
        self._in_python = Callback(self._fill_in_python)
        self._use(GIVE_UP)

    def _use(self, code: Any) -> None:
        self._code = code
        self.handle = self._handle(self._in_python)

    def _handle(self, fallback: Any) -> Handle:
        rows = self._layout.rows
        return function_handle(self._code, fallback, rows(False), rows(True), self.width)

    @classmethod
    def of(
        cls,
        name: str,
        function: Callable[..., Any],
        arguments: tuple[Argument, ...],
        width: int,
        probes: Callable[[bool], Iterable[Probe]],
    ) -> PointFunction:
        """`probes(is_timed)` gives the points at which the compiled code must equal Python."""
        require_jit()
        frozen = freeze(function)
        if (arguments, width) not in frozen.compiled:
            layout = Layout(arguments, takes_step(frozen, len(arguments)), width)
            frozen.compiled[arguments, width] = cls(name, frozen, layout)._compiled()
        own: PointFunction = frozen.compiled[arguments, width]
        if own.is_compiled and not is_ours(frozen.function):
            own._compare(probes(own._layout.is_timed))
        return own

    @property
    def is_compiled(self) -> bool:
        return self._code is not GIVE_UP

    def __call__(self, points: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> Array:
        """Values (width × n) at `points`. `parameters` serve all, or have a column for each."""
        out = np.empty((self.width, points.shape[1]))
        theta = np.require(parameters, float, ["C", "W"])
        theta = theta[:, None] if theta.ndim == 1 else theta
        _evaluate(self.handle, np.require(points, float, ["C", "W"]), theta, step, out)
        raise_pending()
        return out

    def at_data(self, points: Array, place: Callable[[int], str], names: Sequence[str]) -> Array:
        """The values at measured points, which must be finite. `place(k)` locates a point."""
        with contextlib.suppress(Exception):  # found again below, with its place
            values = self(points)
            if np.isfinite(values).all():
                return values
        values = np.empty((self.width, points.shape[1]))
        for k, point in enumerate(points.T):
            try:
                values[:, k] = self.in_python(point)
            except Exception as error:
                blame(error, place(k))
                raise
            for name, value in zip(names, values[:, k], strict=True):
                if not math.isfinite(value):
                    raise InputError(
                        f"{place(k)}: {self.describe_call(point)} gives {value} for {name}: "
                        f"correct that row, or make {self.name} finite there"
                    )
        return values

    def __reduce__(self) -> tuple[Any, ...]:  # addresses mean nothing in another process
        return _rebuilt, (self.name, self.function, self._layout, self.is_compiled)

    def in_python(self, point: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> Array:
        """The values at one point, or whatever exception Python raises there."""
        arguments = self._arguments(point, parameters, step)
        try:
            with np.errstate(all="ignore"):
                values = flat(self.function.function(*arguments))
        except BaseException as error:
            blame(error, self.describe_call(point, step, parameters))
            raise
        if len(values) != self.width:
            raise InputError(
                f"{self.describe_call(point, step, parameters)} returned {len(values)} numbers: "
                f"return {self.width} everywhere"
            )
        return values

    def describe_call(self, point: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> str:
        return describe_call(self.name, self._arguments(point, parameters, step))

    def _arguments(self, point: Array, parameters: Array, step: int) -> list[Any]:
        arguments: list[Any] = []
        for (size, is_parameter, fields), first in self._places:
            values = (parameters if is_parameter else point)[first : first + size].copy()
            arguments.append(record_type(fields)(*values) if fields else values)
        return arguments + [int(step)] * self._layout.is_timed

    def _or_nan(self, point: Array, step: int, parameters: Array) -> Array:
        try:
            return self.in_python(point, step, parameters)
        except (ArithmeticError, ValueError) as error:
            if not is_numeric(error):
                raise
            return np.full(self.width, np.nan)

    def _fill_in_python(
        self, count: int, source: Any, shared: Any, stride: int, step: int, target: Any
    ) -> int:
        out, rows = np.ctypeslib.as_array(target, (self.width, count)), self._layout.rows
        out[:] = np.nan
        try:
            points = np.ctypeslib.as_array(source, (rows(False), count))
            theta = np.ctypeslib.as_array(shared, (rows(True), stride))
            for k in np.flatnonzero(np.isfinite(points).all(axis=0) & (pending.error is None)):
                out[:, k] = self._or_nan(points[:, k], step, theta[:, k % stride])
        except BaseException as error:
            pending.error = error
        return 0

    def _compiled(self) -> PointFunction:
        code = compiled(self.function.function, self._layout)
        if isinstance(code, str):
            self._leave_to_python(f"{code}: use plain NumPy and math for full speed")
        else:
            self._use(code)
        return self

    def _compare(self, probes: Iterable[Probe]) -> None:
        alone = self._handle(DO_NOTHING)
        for points, parameters, steps in probes:
            ours, theirs = np.full((2, len(steps), self.width), np.nan)
            rows = zip(points.T.copy(), parameters.T.copy(), steps.tolist(), strict=True)
            for k, (point, theta, step) in enumerate(rows):
                _evaluate(alone, point[:, None], theta[:, None], step, ours[k, :, None])
                try:
                    theirs[k] = self._or_nan(point, step, theta)
                except Exception:
                    theirs[k] = np.nan
            # Python's one exception stands for a point whose other values may well be finite.
            ours[~np.isfinite(ours).all(axis=1) & np.isnan(theirs).all(axis=1)] = np.nan
            differs = _differ(ours, theirs)
            if differs.any():
                k, i = np.argwhere(differs)[0]
                where = self.describe_call(points[:, k], steps[k], parameters[:, k])
                self._leave_to_python(
                    f"{where} gives {theirs[k, i]:.6g} in Python and {ours[k, i]:.6g} compiled: "
                    "for full speed, avoid random draws and whole-number powers (write 2.0 ** -h)"
                )
                return

    def _leave_to_python(self, reason: str) -> None:
        self._use(GIVE_UP)
        name = getattr(self.function, "__name__", self.name).replace("<lambda>", self.name)
        message = f"{name} runs in Python, which is many times slower, because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def is_numeric(error: Exception) -> bool:
    """Whether Python raised where compiled code gives inf or NaN."""
    is_domain = isinstance(error, ValueError) and str(error).startswith(_DOMAIN_ERRORS)
    return is_domain or type(error) in (OverflowError, ZeroDivisionError)


def flat(result: Any) -> Array:
    """The numbers in `result`, which may be a sequence of numbers and of sequences."""
    if result is None:
        raise TypeError("it returned None")
    try:
        return np.asarray(result, dtype=float).ravel()
    except ValueError:
        return np.concatenate([np.asarray(part, dtype=float).ravel() for part in result])


def describe_call(name: str, arguments: Iterable[Any]) -> str:
    def short(value: Any) -> Any:
        return [float(f"{v:.4g}") for v in value] if np.ndim(value) else value

    return f"{name}({', '.join(brief(short(value), 40) for value in arguments)})"


def _differ(ours: Array, theirs: Array) -> Array:
    is_finite = np.isfinite(theirs)
    size = np.where(is_finite, np.abs(theirs), 0.0)
    with np.errstate(all="ignore"):
        is_close = np.abs(ours - theirs) <= _RELATIVE * size + _OF_TYPICAL * np.median(size, axis=0)
    return np.where(is_finite, ~is_close, np.isfinite(ours))


@kernel
def _evaluate(function: Handle, points: Array, parameters: Array, step: int, out: Array) -> None:
    call(function, points, parameters, step, out)


def _rebuilt(name: str, function: Frozen, layout: Layout, is_compiled: bool) -> PointFunction:
    rebuilt = PointFunction(name, function, layout)
    return rebuilt._compiled() if is_compiled else rebuilt
