"""A rig's signals, start and limits: the part of a task that holds for any model of it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.budget import InputLimits, change_limits, input_limits
from gym_taskexp.checks import (
    Array,
    InputError,
    brief,
    finite_array,
    float_array,
    real_number,
    whole_number,
)
from gym_taskexp.compile import Argument, PointFunction, Probe, freeze, takes_step
from gym_taskexp.compile.function import signal_keywords
from gym_taskexp.probing import clouds, near_start, value_at
from gym_taskexp.signals import Course, Signals, interpolated_among, usual_course
from gym_taskexp.sizes import MAX_HORIZON, MAX_UNKNOWNS
from gym_taskexp.state_bounds import Bounds, Limits, state_limits

DEFAULT_RISK = 0.01
_LEAST_RISK = 1e-12


class _NoHorizon(int):
    """The horizon of a task that gives none. A fit's trial runs are this long."""

    def __repr__(self) -> str:
        return "<no horizon>"


@dataclass(frozen=True, eq=False, kw_only=True)
class Rig:
    """The part of a `Task` that needs no model. `Task` describes the fields."""

    states: int | Sequence[str]
    inputs: int | Sequence[str] = ()
    horizon: int = _NoHorizon(400)
    power: float | None = None
    start: ArrayLike | Callable[[np.random.Generator], ArrayLike] = 0.0
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    state_bounds: Bounds | None = None
    max_change: ArrayLike | None = None
    risk: float = DEFAULT_RISK
    exogenous: Signals | None = None
    interpolate: Sequence[str] = ()
    nominal_input: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._set("start", copy.deepcopy(freeze(self.start)))
        if self._has_horizon:
            self._set("horizon", whole_number("horizon", self.horizon, 1, MAX_HORIZON))
        if self.power is not None:
            self._set("power", real_number("power", self.power))
        self._set("risk", real_number("risk", self.risk))
        if not _LEAST_RISK <= self.risk < 1:
            raise InputError(
                f"risk is {self.risk:g}: give a chance from {_LEAST_RISK:g} to below 1"
            )
        for name in ("state_bounds", "max_change", "exogenous", "interpolate", "nominal_input"):
            self._set(name, copy.deepcopy(getattr(self, name)))
        # So that what is wrong with them shows now:
        _ = self.state_limits, self.changes, self.is_interpolated

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def _has_horizon(self) -> bool:
        return not isinstance(self.horizon, _NoHorizon)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, which are x0, x1, … if only a count was given."""
        return names_of("states", self.states, "x")

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, which are u0, u1, … if only a count was given."""
        return input_names_of(self.inputs)

    @cached_property
    def course(self) -> Course:
        """The usual course of the exogenous signals."""
        steps = self.horizon if self._has_horizon else 1
        return usual_course(self.exogenous, steps, (*self.state_names, *self.input_names))

    @cached_property
    def exogenous_names(self) -> tuple[str, ...]:
        """The names of the exogenous signals, of which there may be none."""
        return self.course.names

    @cached_property
    def is_interpolated(self) -> Array:
        """For each input and then each exogenous signal, whether `interpolate` lists it."""
        return interpolated_among(self.interpolate, (*self.input_names, *self.exogenous_names))

    @cached_property
    def state_dim(self) -> int:
        """How many states there are."""
        return len(self.state_names)

    @cached_property
    def input_dim(self) -> int:
        """How many inputs there are."""
        return len(self.input_names)

    @property
    def budget(self) -> float:
        """The energy of one exploring episode."""
        return math.inf if self.power is None else self.power * self.horizon

    @cached_property
    def limits(self) -> InputLimits:
        """The inputs' `low` and `high`, and `rest`, which is the nominal input."""
        return input_limits(self.bounds, self.input_dim, self.nominal_input)

    @cached_property
    def changes(self) -> Array:
        """The most that each input may change in a step, which may be inf."""
        return change_limits(self.max_change, self.input_dim)

    @cached_property
    def limit_table(self) -> Array:
        """The rows low, high, rest and change, with a column for each input."""
        return np.array([*self.limits, self.changes])

    @cached_property
    def state_limits(self) -> Limits:
        """The states' `low` and `high`, which are infinite where there is no bound."""
        return state_limits(self.state_bounds, self.state_names)

    @cached_property
    def has_max_change(self) -> bool:
        """Whether any input has a `max_change`."""
        return bool(np.isfinite(self.changes).any())

    @cached_property
    def has_state_bounds(self) -> bool:
        """Whether any state has a bound."""
        return bool(len(self.state_limits.bounded))

    def draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        """Draw first states.

        Args:
            rng: The generator to pass to `start`, if that is a function.
            count: How many to draw.

        Returns:
            A dx × count array.
        """
        shape = (self.state_dim,)
        if callable(self.start):
            draws = [finite_array("start(rng)", self.start(rng), shape) for _ in range(count)]
            return np.array(draws).T.copy()
        start = finite_array("start", float_array("start", self.start, shape), shape)
        return np.repeat(start[:, None], count, axis=1)

    def compiled(self, name: str, function: Any, width: int) -> PointFunction:
        """Compile a function of the task's signals.

        Args:
            name: What errors call it.
            function: `function(x, u)`, which may take `h` and `d` too.
            width: How many numbers it returns.
        """
        if (function, width) not in self._compiled:
            probes = self.probes((np.zeros(0), np.zeros(0)))
            arguments = Argument(self.state_dim), Argument(self.input_dim)
            signals = self.exogenous_names
            result = PointFunction.of(name, function, arguments, width, probes, signals)
            self._compiled[function, width] = result
        return self._compiled[function, width]

    @cached_property
    def _compiled(self) -> dict[tuple[Any, int], PointFunction]:
        return {}

    def probes(self, parameters: tuple[Array, Array]) -> Callable[[bool], Iterable[Probe]]:
        """The points [x, u, d] at which compiled code is compared with Python.

        Args:
            parameters: The lowest and the highest parameters to try, which may be empty.
        """
        low, high, rest = self.limits
        start = self.draw_starts(np.random.default_rng(0), 1)[:, 0]
        signals = self.course.values
        centre = np.concatenate([start, rest, signals.mean(axis=0)])
        input_span = np.nan_to_num(high - low, posinf=0.0)
        span = np.concatenate([0 * start, input_span, np.ptp(signals, axis=0)])
        return functools.partial(clouds, centre, span, parameters, self.horizon)

    def probe(
        self, name: str, function: Any, width: int | None = None, second: Array | None = None
    ) -> int:
        """Try a function around the start, and return how many numbers it gives.

        Args:
            name: What errors call it.
            function: `function(x, u)`, which may take `h` and `d` too.
            width: How many numbers it must give, if that is known.
            second: What to pass in place of the input.
        """
        if not callable(function):
            raise InputError(f"{name} is {brief(function)}: give a function")
        signals = self.exogenous_names
        starts = self.draw_starts(np.random.default_rng(0), 8)
        for index, (x, u) in enumerate(near_start(starts, self.limits)):
            arguments: tuple[Any, ...] = (x, u if second is None else second.copy())
            step = self.horizon - 1 if index % 2 else 0
            if takes_step(function, 2, signals):
                arguments += (step,)
            keywords = signal_keywords(name, function, 2, signals, self.course.at(step))
            values = value_at(name, function, arguments, keywords)
            width = width or values.size
            if values.size != width or values.ndim > 1 or not width:
                wanted = "one number" if width == 1 else f"a flat sequence of {width} numbers"
                raise InputError(f"{name} returned shape {values.shape}: return {wanted}")
        return width or 0


def sample_of_starts(rig: Rig) -> Array:
    """A fixed sample (dx × n) that stands for all the starts that the rig may have."""
    return rig.draw_starts(np.random.default_rng(0), 1024 if callable(rig.start) else 1)


def input_names_of(value: int | Sequence[str]) -> tuple[str, ...]:
    """Of a rig's signals, only the inputs may be none."""
    if isinstance(value, list | tuple) and not value:
        return ()
    return names_of("inputs", value, "u")


def names_of(what: str, value: int | Sequence[str], prefix: str) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return tuple(f"{prefix}{i}" for i in range(whole_number(what, value, 1, MAX_UNKNOWNS)))
    if not value or not all(isinstance(n, str) for n in value) or len(set(value)) < len(value):
        raise InputError(f"{what} is {brief(value)}: give distinct names")
    return tuple(value)
