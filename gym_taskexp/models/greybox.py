"""How a user writes a physical model down."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from gym_taskexp.checks import InputError, brief, is_attribute_name, real_number
from gym_taskexp.compile import freeze
from gym_taskexp.pickling import HoldsFunctions

MAX_PARAMETERS = 200
MAX_STATES = 100  # and outputs


@dataclass(frozen=True)
class Parameter:
    """An unknown number of a `GreyBox`.

    Args:
        guess: A first guess.
        low: The least that it can be.
        high: The most that it can be.
        std: Makes the guess a Gaussian prior. 0 holds the parameter at its guess.
        per_run: Whether it has another value in each run, as the day's room temperature does.

    Example:
        >>> from gym_taskexp import Parameter
        >>> lag = Parameter(100.0, low=10.0, high=1000.0, std=30.0)
        >>> room = Parameter(21.0, std=2.0, per_run=True)
    """

    guess: float
    low: float = -math.inf
    high: float = math.inf
    std: float | None = None
    per_run: bool = False

    def check(self, name: str) -> None:
        """Raise `InputError` if the numbers do not make sense.

        Args:
            name: What the error calls this parameter.
        """
        for field in ("guess", "low", "high"):
            value = getattr(self, field)
            if not isinstance(value, Real) or math.isnan(value):
                raise InputError(f"the {field} of {name} is {brief(value)}: give a number")
        if self.low > self.high:
            raise InputError(f"{name} has low {self.low:g} above high {self.high:g}: swap them")
        if not (self.low <= self.guess <= self.high and math.isfinite(self.guess)):
            raise InputError(
                f"the guess of {name} is {self.guess:g}, outside its bounds: "
                f"give a finite guess from {self.low:g} to {self.high:g}, or widen them"
            )
        if self.std is not None and self.std != math.inf:
            real_number(f"the std of {name}", self.std, allow_zero=True)
        if self.per_run not in (True, False):
            raise InputError(f"per_run of {name} is {brief(self.per_run)}: give True or False")


@dataclass(frozen=True, eq=False, kw_only=True)
class GreyBox(HoldsFunctions):
    """A physical model, `x' = f(x, u, θ) + w`, of which only `y = g(x, u, θ) + v` is seen.

    Give `rates` or `step`. If the task has exogenous signals, any of the functions may take them as
    a last argument `d`.

    Args:
        parameters: Names and `Parameter` objects. A bare number is a guess.
        rates: `rates(x, u, p)` returns dx/dt, with the input held over a sample. `p` has the
            parameters as attributes, and unpacks in order.
        step: `step(x, u, p)` returns the next state itself.
        sample_time: The time between readings, in the unit of the logs' time column.
        measure: `measure(x, u, p)` returns y. By default, y is the whole state.
        outputs: The names of y's entries, which are the logs' columns.
        sensor_var: The variance of `v`, for all outputs or for each. None has it estimated.
        start_std: How far a run's first state may be from the task's start, for all states or for
            each. None has it estimated freely for each run.

    Example:
        >>> from gym_taskexp import GreyBox, Parameter
        >>> def rates(x, u, p):  # a heater, under a sensor that lags
        ...     return p.gain * u[0] - 0.05 * x[0], (x[0] - x[1]) / p.lag
        >>> model = GreyBox(
        ...     rates=rates,
        ...     sample_time=4.0,
        ...     parameters={"gain": 0.04, "lag": Parameter(100, 10, 1000)},
        ...     measure=lambda x, u, p: (x[1],),
        ...     outputs=["sensor"],
        ... )
    """

    parameters: Mapping[str, Parameter | float]
    rates: Callable[..., Any] | None = None
    step: Callable[..., Any] | None = None
    sample_time: float | None = None
    measure: Callable[..., Any] | None = None
    outputs: Sequence[str] | None = None
    sensor_var: ArrayLike | None = None
    start_std: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.rates is None) == (self.step is None):
            found = "neither rates nor" if self.step is None else "both rates and"
            raise InputError(f"the GreyBox has {found} step: give rates for dx/dt, or step for x'")
        if self.rates is not None or self.sample_time is not None:
            object.__setattr__(self, "sample_time", real_number("sample_time", self.sample_time))
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise InputError(
                f"parameters is {brief(self.parameters)}: give, say, {{'gain': Parameter(1.0)}}"
            )
        if len(self.parameters) > MAX_PARAMETERS:
            raise InputError(
                f"the GreyBox has {len(self.parameters):,} parameters: use at most {MAX_PARAMETERS}"
            )
        object.__setattr__(self, "parameters", self.specified)

    @property
    def specified(self) -> dict[str, Parameter]:
        """`parameters`, with each bare number made a `Parameter`."""
        return {name: _checked(name, value) for name, value in self.parameters.items()}

    def frozen(self) -> GreyBox:
        """This model with its functions as they stand now, which is what a task keeps."""
        functions = {name: freeze(getattr(self, name)) for name in ("rates", "step", "measure")}
        return replace(self, **functions)


def _checked(name: Any, value: Any) -> Parameter:
    if not is_attribute_name(name):
        raise InputError(f"a parameter is named {brief(name)}: give a name that can follow `p.`")
    parameter: Any = Parameter(float(value)) if isinstance(value, Real) else value
    if not isinstance(parameter, Parameter):
        raise InputError(f"{name} is {brief(value)}: give Parameter(guess, low, high)")
    parameter.check(name)
    return parameter
