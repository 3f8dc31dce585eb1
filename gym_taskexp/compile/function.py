"""A user's function that kernels can call: compiled where that changes nothing, else in Python."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile.compiler import (
    Argument,
    CallSignature,
    compiled,
    record_type,
    signals_type,
)
from gym_taskexp.compile.errors import blame, pending, raise_pending
from gym_taskexp.compile.handles import DO_NOTHING, GIVE_UP, Callback, Handle, call, function_handle
from gym_taskexp.compile.kernels import kernel, require_jit
from gym_taskexp.compile.optional_arguments import (
    SIGNALS,
    signals_come_first,
    takes_signals,
    takes_step,
    warn_if_step_is_misplaced,
)
from gym_taskexp.compile.snapshot import Frozen, freeze, is_ours

_DOMAIN_ERRORS = ("math domain error", "expected a ")  # the second from Python 3.14 on
_NO_PARAMETERS = np.zeros(0)
# Loose enough for a table in single precision, and for sums in another order.
_RELATIVE_TOLERANCE = 1e-6
_TOLERANCE_OF_TYPICAL = 1e-11


class Probe(NamedTuple):
    """Points of like size (rows × n), their parameters (rows × n) and steps (n), to compare at."""

    points: Array
    parameters: Array
    steps: Array


class PointFunction:
    """`function(*arguments)`, with `h` and `d` if it takes them, at many points. Make it with `of`.

    Where Python would overflow, divide by zero or leave a domain of `math`, the value is not
    finite, so that a rollout which diverges just loses. Any other exception reaches the caller.
    Kernels take its `handle`.
    """

    def __init__(self, name: str, function: Frozen, signature: CallSignature) -> None:
        self.name = name
        self.function = function
        self.width = signature.width
        self.is_timed = signature.is_timed
        self.signals = signature.signals
        self._signature = signature
        self._python_callback = Callback(self._fill_in_python)
        self._use(GIVE_UP)

    @classmethod
    def of(
        cls,
        name: str,
        function: Callable[..., Any],
        arguments: tuple[Argument, ...],
        width: int,
        probes: Callable[[bool], Iterable[Probe]],
        signals: tuple[str, ...] = (),
    ) -> PointFunction:
        """`probes(is_timed)` gives the points at which the compiled code must equal Python.

        `signals` names the rows of the points that follow the arguments.
        """
        require_jit()
        frozen = freeze(function)
        others = len(arguments)
        is_timed = takes_step(frozen, others, signals)
        taken = signals if takes_signals(frozen, others, signals) else ()
        signature = CallSignature(arguments, is_timed, width, taken)
        if signature not in frozen.compiled:
            warn_if_step_is_misplaced(name, frozen, others, signals)
            frozen.compiled[signature] = cls(name, frozen, signature)._compile()
        result: PointFunction = frozen.compiled[signature]
        if result.is_compiled and not is_ours(frozen.function):
            result._compare_with_python(probes(is_timed))
        return result

    @property
    def is_compiled(self) -> bool:
        return self._code is not GIVE_UP

    def __call__(self, points: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> Array:
        """Values (width × n) at `points`. `parameters` serve all, or have a column for each."""
        points = np.require(points, float, ["C", "W"])
        theta = np.require(parameters, float, ["C", "W"])
        theta = theta[:, None] if theta.ndim == 1 else theta
        if points.ndim != 2 or len(points) < self._signature.point_rows or theta.ndim != 2:
            raise InputError(
                f"{self.name} got points of shape {points.shape}: give "
                f"{self._signature.point_rows} rows, with one point a column"
            )
        out = np.empty((self.width, points.shape[1]))
        _evaluate(self.handle, points, theta, step, out)
        raise_pending()
        return out

    def __reduce__(self) -> tuple[Any, ...]:  # without the handle
        return _rebuilt, (self.name, self.function, self._signature, self.is_compiled)

    def at_data(self, points: Array, place: Callable[[int], str], names: Sequence[str]) -> Array:
        """The values at measured points, which must be finite. `place(k)` locates a point."""
        with contextlib.suppress(Exception):  # raised again below, with its place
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

    def in_python(self, point: Array, step: int = 0, parameters: Array = _NO_PARAMETERS) -> Array:
        """The values at one point, or whatever exception Python raises there."""
        arguments, keywords = self.arguments_at(point, step, parameters)
        try:
            with np.errstate(all="ignore"):
                values = flat(self.function.function(*arguments, **keywords))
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
        return describe_call(self.name, *self.arguments_at(point, step, parameters))

    def arguments_at(
        self, point: Array, step: int, parameters: Array
    ) -> tuple[list[Any], dict[str, Any]]:
        """What Python calls the function with: its arguments in order, and `d` by name."""
        arguments: list[Any] = []
        for argument, first in self._signature.first_rows:
            source = parameters if argument.is_parameter else point
            values = source[first : first + argument.size].copy()
            arguments.append(record_type(argument.fields)(*values) if argument.fields else values)
        if self.is_timed:
            arguments.append(int(step))
        if not self.signals:
            return arguments, {}
        values = point[self._signature.first_signal_row : self._signature.point_rows]
        return arguments, {SIGNALS: signals_type(self.signals)(*values)}

    def _in_python_or_nan(self, point: Array, step: int, parameters: Array) -> Array:
        try:
            return self.in_python(point, step, parameters)
        except (ArithmeticError, ValueError) as error:
            if not is_numeric(error):
                raise
            return np.full(self.width, np.nan)

    def _fill_in_python(
        self, count: int, source: Any, parameters: Any, columns: int, step: int, target: Any
    ) -> int:
        """What a kernel falls back on. It has the C signature of `handles`, and cannot raise."""
        out = np.ctypeslib.as_array(target, (self.width, count))
        out[:] = np.nan
        if pending.error is not None:
            return 0
        try:
            points = np.ctypeslib.as_array(source, (self._signature.point_rows, count))
            theta = np.ctypeslib.as_array(parameters, (self._signature.parameter_rows, columns))
            for k in np.flatnonzero(np.isfinite(points).all(axis=0)):
                out[:, k] = self._in_python_or_nan(points[:, k], step, theta[:, k % columns])
        except BaseException as error:
            pending.error = error
        return 0

    def _use(self, code: Any) -> None:
        self._code = code
        self.handle = self._handle_with(self._python_callback)

    def _handle_with(self, fallback: Any) -> Handle:
        sizes = self._signature.point_rows, self._signature.parameter_rows, self.width
        return function_handle(self._code, fallback, *sizes)

    def _compile(self) -> PointFunction:
        code = compiled(self.function.function, self._signature)
        if isinstance(code, str):
            self._leave_to_python(f"{code}: use plain NumPy and math for full speed")
        else:
            self._use(code)
        return self

    def _compare_with_python(self, probes: Iterable[Probe]) -> None:
        for probe in probes:
            from_code, from_python = self._both_results(probe)
            for k, i in np.argwhere(_differ(from_code, from_python))[:1]:
                where = self.describe_call(
                    probe.points[:, k], probe.steps[k], probe.parameters[:, k]
                )
                self._leave_to_python(
                    f"{where} gives {from_python[k, i]:.6g} in Python and {from_code[k, i]:.6g} "
                    "compiled: for full speed, avoid random draws and whole-number powers "
                    "(write 2.0 ** -h)"
                )
                return

    def _both_results(self, probe: Probe) -> tuple[Array, Array]:
        """Of the compiled code alone, and of Python, one row a point."""
        without_fallback = self._handle_with(DO_NOTHING)
        from_code, from_python = np.full((2, len(probe.steps), self.width), np.nan)
        for k, step in enumerate(probe.steps.tolist()):
            point = probe.points[:, k].copy()
            theta = probe.parameters[:, k].copy()
            _evaluate(without_fallback, point[:, None], theta[:, None], step, from_code[k, :, None])
            with contextlib.suppress(Exception):
                from_python[k] = self.in_python(point, step, theta)
        raise_pending()
        # Python's one exception stands for a point whose other values may well be finite.
        has_raised = np.isnan(from_python).all(axis=1)
        from_code[has_raised & ~np.isfinite(from_code).all(axis=1)] = np.nan
        return from_code, from_python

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


def signal_keywords(
    name: str, function: Callable[..., Any], others: int, signals: tuple[str, ...], values: Array
) -> dict[str, Any]:
    """`d` by name, for a call from Python, if the function takes it after its `others`."""
    if signals_come_first(function, others, signals):
        raise InputError(f"{name} takes d before another argument: put d last")
    if not takes_signals(function, others, signals):
        return {}
    return {SIGNALS: signals_type(signals)(*values)}


def describe_call(
    name: str, arguments: Iterable[Any], keywords: Mapping[str, Any] | None = None
) -> str:
    def rounded(value: Any) -> Any:
        return [float(f"{v:.4g}") for v in value] if np.ndim(value) else value

    values = [*arguments, *(keywords or {}).values()]
    return f"{name}({', '.join(brief(rounded(value), 40) for value in values)})"


def _differ(values: Array, reference: Array) -> Array:
    is_finite = np.isfinite(reference)
    sizes = np.where(is_finite, np.abs(reference), 0.0)
    allowed = _RELATIVE_TOLERANCE * sizes + _TOLERANCE_OF_TYPICAL * np.median(sizes, axis=0)
    with np.errstate(all="ignore"):
        is_close = np.abs(values - reference) <= allowed
    return np.where(is_finite, ~is_close, np.isfinite(values))


@kernel
def _evaluate(function: Handle, points: Array, parameters: Array, step: int, out: Array) -> None:
    call(function, points, parameters, step, out)


def _rebuilt(
    name: str, function: Frozen, signature: CallSignature, is_compiled: bool
) -> PointFunction:
    rebuilt = PointFunction(name, function, signature)
    return rebuilt._compile() if is_compiled else rebuilt
