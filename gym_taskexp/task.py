"""Task: all that a learner may know."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.budget import InputLimits, input_limits
from gym_taskexp.checks import (
    Array,
    InputError,
    brief,
    finite_array,
    float_array,
    real_number,
    whole_number,
)
from gym_taskexp.control.base import ControllerClass
from gym_taskexp.native import Argument, PointFunction, freeze, takes_step
from gym_taskexp.prior import Belief, Prior
from gym_taskexp.probing import clouds, near_start, value_at
from gym_taskexp.sizes import MAX_HORIZON, MAX_UNKNOWNS, check_sizes
from gym_taskexp.trajectory import Trajectory, place

if TYPE_CHECKING:
    from numpy.random import Generator


class Model(NamedTuple):
    """One instance of a task's dynamics: `A` (dx × dφ), and each state's noise variance."""

    matrix: Array
    noise_var: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A control problem on `x' = A φ(x, u) + w`, with `A` left out.

    features: `φ(x, u)`, returning a tuple, list or array.
    cost: `cost(x, u)`, or `cost(x, u, h)` if it changes with the step.
    states, inputs: names, which are also the columns of logs, or just how many there are.
    horizon: steps an episode.
    power: an exploring episode may spend `Σ‖u‖² ≤ power · horizon`. None lifts the budget.
    controller: the class of controllers to choose from, such as `LQR()`.
    start: the first state, or `start(rng)` if it varies.
    noise_var: the variance of `w`, for all states or for each. None has it estimated.
    bounds: `(low, high)`, for all inputs or for each.
    prior: what is known of `A` already.
    """

    features: Callable[..., Any]
    cost: Callable[..., Any]
    states: int | Sequence[str]
    inputs: int | Sequence[str]
    horizon: int
    power: float | None
    controller: ControllerClass
    start: ArrayLike | Callable[[Generator], ArrayLike] = 0.0
    noise_var: ArrayLike | None = None
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    prior: Prior = field(default_factory=Prior)
    feature_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("features", "cost", "start"):
            object.__setattr__(self, name, copy.deepcopy(freeze(getattr(self, name))))
        object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, MAX_HORIZON))
        if self.power is not None:
            object.__setattr__(self, "power", real_number("power", self.power))
        for name, kind, example in (
            ("controller", ControllerClass, "LQR()"),
            ("prior", Prior, "Prior(guess=...)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} is {brief(getattr(self, name))}: give, say, {example}")
        names = _names("feature_names", self.feature_names or self.feature_dim, "phi")
        if len(names) != self.feature_dim:
            raise InputError(f"{len(names)} feature_names: give {self.feature_dim}, one a feature")
        object.__setattr__(self, "feature_names", names)
        check_sizes(self.state_dim, self.input_dim, self.feature_dim, self.horizon)
        self.probe("cost", self.cost, width=1)
        _ = self.known_noise, self.belief
        for run in self.prior.data:
            self.check_fits(run)
        _ = self.batch_features, self.batch_cost
        object.__setattr__(self, "controller", self.controller.frozen())
        self.controller.check(self)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return _names("states", self.states, "x")

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return _names("inputs", self.inputs, "u")

    @cached_property
    def state_dim(self) -> int:
        return len(self.state_names)

    @cached_property
    def input_dim(self) -> int:
        return len(self.input_names)

    @cached_property
    def feature_dim(self) -> int:
        if callable(self.features) and takes_step(self.features):
            raise InputError("features takes three arguments: write it as features(x, u)")
        return self.probe("features", self.features)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of `A`."""
        return self.state_dim, self.feature_dim

    @property
    def budget(self) -> float:
        """The energy of one exploring episode."""
        return math.inf if self.power is None else self.power * self.horizon

    @cached_property
    def limits(self) -> InputLimits:
        return input_limits(self.bounds, self.input_dim)

    @cached_property
    def known_noise(self) -> Array | None:
        return None if self.noise_var is None else noise_variances(self.noise_var, self.state_dim)

    @cached_property
    def belief(self) -> Belief:
        return self.prior.belief(self.shape)

    @cached_property
    def batch_features(self) -> PointFunction:
        return self.compiled("features", self.features, self.feature_dim)

    @cached_property
    def batch_cost(self) -> PointFunction:
        return self.compiled("cost", self.cost, 1)

    def compiled(
        self, name: str, function: Any, width: int, gains: tuple[Array, Array] | None = None
    ) -> PointFunction:
        """`function(x, u)` or, given the range of its `gains`, the law `function(x, gains)`."""
        if (function, width) not in self._compiled:
            low, high, rest = self.limits
            start = self.draw_starts(np.random.default_rng(0), 1)[:, 0]
            if gains is None:
                second, gains = Argument(self.input_dim), (np.zeros(0), np.zeros(0))
                centre = np.append(start, rest)
                span = np.append(0 * start, np.nan_to_num(high - low, posinf=0.0))
            else:
                second, centre, span = Argument(len(gains[0]), True), start, 0 * start
            probes = functools.partial(clouds, centre, span, gains, self.horizon)
            arguments = Argument(self.state_dim), second
            own = PointFunction.of(name, function, arguments, width, probes)
            self._compiled[function, width] = own
        return self._compiled[function, width]

    @cached_property
    def _compiled(self) -> dict[tuple[Any, int], PointFunction]:
        return {}

    def features_of(self, run: Trajectory) -> Array:
        """φ at each transition of `run`, n × dφ."""
        points = np.vstack([run.states[:-1].T, run.inputs.T])
        return self.batch_features.at_data(
            points, functools.partial(place, run), self.feature_names
        ).T

    def draw_starts(self, rng: Generator, count: int) -> Array:
        """First states, dx × count."""
        shape = (self.state_dim,)
        if callable(self.start):
            draws = [finite_array("start(rng)", self.start(rng), shape) for _ in range(count)]
            return np.array(draws).T.copy()
        start = finite_array("start", float_array("start", self.start, shape), shape)
        return np.repeat(start[:, None], count, axis=1)

    def check_fits(self, run: Trajectory) -> None:
        if not isinstance(run, Trajectory):
            raise InputError(f"{brief(run)} is no Trajectory: give a list, as read_logs returns")
        found = run.states.shape[1], run.inputs.shape[1]
        if found != (self.state_dim, self.input_dim):
            raise InputError(
                f"a trajectory has {found[0]} states and {found[1]} inputs: "
                f"give the task's {self.state_dim} and {self.input_dim}"
            )

    def probe(
        self, name: str, function: Any, width: int | None = None, second: Array | None = None
    ) -> int:
        """Try a user's function around the start, and return how many values it gives."""
        if not callable(function):
            raise InputError(f"{name} is {brief(function)}: give a function")
        starts = self.draw_starts(np.random.default_rng(0), 8)
        for index, (x, u) in enumerate(near_start(starts, self.limits)):
            arguments: tuple[Any, ...] = (x, u if second is None else second.copy())
            if takes_step(function):
                arguments += ((self.horizon - 1) * (index % 2),)
            values = value_at(name, function, arguments)
            width = width or values.size
            if values.size != width or values.ndim > 1 or not width:
                wanted = "one number" if width == 1 else f"a flat sequence of {width} numbers"
                raise InputError(f"{name} returned shape {values.shape}: return {wanted}")
        return width or 0


def noise_variances(value: ArrayLike, state_dim: int) -> Array:
    noise = float_array("noise_var", value, (state_dim,))
    if not (np.isfinite(noise) & (noise >= 0)).all():
        raise InputError(f"noise_var is {brief(value)}: give finite variances of 0 or more")
    return noise


def _names(what: str, value: int | Sequence[str], prefix: str) -> tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return tuple(f"{prefix}{i}" for i in range(whole_number(what, value, 1, MAX_UNKNOWNS)))
    if not value or len(set(value)) < len(value) or not all(isinstance(n, str) for n in value):
        raise InputError(f"{what} is {brief(value)}: give distinct names")
    return tuple(value)
