"""A task without its controller class, which is what a controller class is given."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, listed
from gym_taskexp.compile import PointFunction, freeze
from gym_taskexp.constraints import ConstraintRows
from gym_taskexp.models.base import Dynamics, ModelOptions
from gym_taskexp.models.greybox import GreyBox
from gym_taskexp.models.kinds import dynamics_of
from gym_taskexp.prior import Belief, Prior
from gym_taskexp.rig import Rig, sample_of_starts
from gym_taskexp.state_bounds import (
    Bounds,
    Limits,
    check_first_outputs,
    check_reachable,
    read_bounds,
)
from gym_taskexp.trajectory import Trajectory

_EXAMPLES = {
    "inputs": "inputs=[names]",
    "cost": "cost=lambda x, u: ...",
    "horizon": "horizon=steps",
    "controller": "controller=LQR()",
    "power": "power or bounds",
}


def _no_cost(x: Array, u: Array) -> float:
    raise InputError(f"the task has no cost: give it {_EXAMPLES['cost']}")


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlProblem(Rig):
    """`Task` describes the fields."""

    cost: Callable[..., Any] = _no_cost
    features: Callable[..., Any] | None = None
    model: GreyBox | None = None
    noise_var: ArrayLike | None = None
    sensor_var: ArrayLike | None = 0.0
    delay: ArrayLike | str | Sequence[float | str] = 0
    angles: Mapping[str, float] | Sequence[str] = ()
    prior: Prior = field(default_factory=Prior)
    feature_names: Sequence[str] = ()
    output_bounds: Bounds | None = None
    constraints: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.features is None) == (self.model is None):
            found = "neither features nor" if self.model is None else "both features and"
            raise InputError(f"the task has {found} a model: give features=φ or model=GreyBox(...)")
        self._require("prior", Prior, "Prior(guess=...)")
        self._set("features", freeze(self.features))
        self._set("constraints", freeze(self.constraints))
        self._set("output_bounds", copy.deepcopy(self.output_bounds))
        if self.model is not None:
            self._require("model", GreyBox, "GreyBox(rates=..., sample_time=..., parameters=...)")
            self._set("model", self.model.frozen())
        self._set("feature_names", self.dynamics.feature_names)
        for run in self.prior.data:
            self.check_fits(run)
        # The functions are compiled here, so that what is wrong with them shows now.
        _ = self.dynamics.compiled, self.constraint_rows
        if self._has_cost:
            self._set("cost", freeze(self.cost))
            self.probe("cost", self.cost, width=1)
            _ = self.batch_cost
        if self.has_state_bounds and self._has_horizon:
            check_reachable(
                self.state_limits,
                self.state_names,
                sample_of_starts(self),
                self.dynamics.start_std,
                self.known_noise,
                self.horizon,
                self.risk,
            )
        if self.output_bounds is not None and self._has_horizon:
            check_first_outputs(self.output_limits, self.output_names, self._first_outputs())

    def _first_outputs(self) -> Array:
        """At each of a sample of starts, under the guess and then a spread to either side of it."""
        dynamics = self.dynamics
        starts = dynamics.full_states(sample_of_starts(self))
        guesses = self.belief.mean.ravel() + np.outer([0, -1, 1], dynamics.spread)
        guesses = guesses.clip(dynamics.low, dynamics.high)
        return np.hstack([dynamics.measure(starts, guess) for guess in guesses])

    def _require(self, name: str, kind: type, example: str) -> None:
        value = getattr(self, name)
        if isinstance(value, type) and issubclass(value, kind):
            raise InputError(f"{name} is the class {value.__name__}: give {value.__name__}()")
        if not isinstance(value, kind):
            raise InputError(f"{name} is {brief(value)}: give, say, {example}")

    @property
    def _has_cost(self) -> bool:
        return self.cost is not _no_cost

    @property
    def left_out(self) -> tuple[str, ...]:
        """The parts of the control problem that were not given. A fit needs none of them."""
        given = {"inputs": self.input_dim, "cost": self._has_cost, "horizon": self._has_horizon}
        return tuple(name for name, is_given in given.items() if not is_given)

    def check_control_problem(self, *, explores: bool = False) -> None:
        """Raise `InputError` if the task can only be fitted.

        Args:
            explores: Whether the inputs need a limit too, or the best experiment would be infinite.
        """
        lacks_limit = explores and self.power is None and self.limits.peak_power == math.inf
        if self.left_out:
            missing = (*self.left_out, "power") if lacks_limit else self.left_out
            raise InputError(
                f"the task has no {listed(missing, 'or')}, so it can only be fitted: "
                f"give it {listed([_EXAMPLES[name] for name in missing], 'and')}"
            )
        if lacks_limit:
            raise InputError("the task's power is None: exploring needs a budget, or input bounds")

    @cached_property
    def dynamics(self) -> Dynamics:
        """The model, of either kind, behind the interface that the library itself uses."""
        options = ModelOptions(self.noise_var, self.sensor_var, self.delay, self.angles, self.prior)
        return dynamics_of(self, self.model, self.features, self.feature_names, options)

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        """What is measured, which is the state unless the model has a `measure`."""
        return self.dynamics.output_names

    @cached_property
    def output_dim(self) -> int:
        """How many outputs are measured."""
        return len(self.output_names)

    @cached_property
    def output_limits(self) -> Limits:
        """The outputs' `low` and `high`, which are infinite where there is no bound."""
        return read_bounds("output", self.output_bounds, self.output_names)

    @cached_property
    def constraint_rows(self) -> ConstraintRows:
        """State bounds, output bounds and `constraints`, as the rows of one c(x, u, θ, d) ≤ 0."""
        return ConstraintRows(self.dynamics, self.output_limits, self.constraints)

    @cached_property
    def has_constraints(self) -> bool:
        """Whether it has any state bound, output bound or `constraints`."""
        return bool(len(self.constraint_rows))

    @property
    def is_guarded(self) -> bool:
        """Whether it has limits that clipping each input would not keep."""
        return self.has_constraints or self.has_max_change

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of what is unknown: of `A`, or of a physical model's parameters."""
        return self.dynamics.shape

    @property
    def known_noise(self) -> Array | None:
        """The variance of `w` for each state, or None if it is to be estimated."""
        return self.dynamics.known_noise

    @property
    def belief(self) -> Belief:
        """The prior as arrays in `shape`: its `mean`, its `precision`, and which are `free`."""
        return self.dynamics.belief

    @cached_property
    def batch_cost(self) -> PointFunction:
        """The compiled cost: `batch_cost(points, h)` takes columns [x, u, d], and gives 1 × n."""
        return self.compiled("cost", self.cost, 1)

    @cached_property
    def feature_dim(self) -> int:
        """How many features there are."""
        return self.dynamics.features.width

    @cached_property
    def batch_features(self) -> PointFunction:
        """The compiled features, which take n columns [x, u, d], and give dφ × n."""
        return self.dynamics.features

    def features_of(self, run: Trajectory) -> Array:
        """φ at each transition of a run.

        Args:
            run: A trajectory of n steps.

        Returns:
            An n × dφ array, with NaN where a reading is missing.
        """
        return self.dynamics.features_of(run)

    def check_fits(self, run: Trajectory) -> None:
        """Raise `InputError` unless a run has this task's signals and sample time.

        Args:
            run: The trajectory to check.
        """
        if not isinstance(run, Trajectory):
            raise InputError(f"{brief(run)} is no Trajectory: give a list, as read_logs returns")
        found = run.states.shape[1], run.inputs.shape[1]
        if found != (self.output_dim, self.input_dim):
            measured = "states" if self.output_names == self.state_names else "outputs"
            raise InputError(
                f"a trajectory has {found[0]} {measured} and {found[1]} inputs: "
                f"give the task's {self.output_dim} and {self.input_dim}"
            )
        self.dynamics.check_signals(run)
        self.dynamics.check_sample_time(run)
