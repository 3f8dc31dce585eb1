"""The one interface of models: parameters θ, a step and a measurement.

x' = f(x, u, θ) + w and y = g(x, u, θ) + v. A dead time, or a sensor that feels the input, makes the
model remember inputs. Those follow x in the *full state*, so that to its users every model is a
plain Markov one. Arrays hold one point a column.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile import PointFunction
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import Delays
from gym_taskexp.models.layout import StepLayout
from gym_taskexp.prior import Belief
from gym_taskexp.rig import Rig
from gym_taskexp.trajectory import Trajectory

_SAMPLE_TIME_TOLERANCE = 0.03


class Model(NamedTuple):
    """One instance of a task's dynamics: θ, and the variances of `w` and of `v`."""

    parameters: Array
    noise_var: Array
    sensor_var: Array | float = 0.0

    @property
    def matrix(self) -> Array:
        """`A`, for a task with features."""
        return self.parameters


class Dynamics(ABC):
    """A model with θ left open.

    shape: of θ, as users give and get it. `parameter_names`, `low`, `high` and `per_run` are flat.
    belief: the prior, in `shape`. Its mean is a real guess only if `has_guess`.
    blocks: (rows, width). The information in data is one width × width matrix, the *covariates*,
        that serves each row of θ. Hessians come as one block a row.
    regressors: φ, if the covariates are just Σ φ φᵀ, as fast kernels and least squares need.
    known_noise, known_sensor_noise: the variances that the user gave, or None to estimate them.
    start_std: how far a run may start from the rig's start, or None for anywhere.
    periods, state_periods: of each output and state, or 0 if it does not wrap.
    reads_state: whether y = x + v.
    """

    rig: Rig
    shape: tuple[int, ...]
    parameter_names: tuple[str, ...]
    low: Array
    high: Array
    per_run: Array
    belief: Belief
    has_guess: bool
    output_names: tuple[str, ...]
    known_noise: Array | None
    known_sensor_noise: Array | None
    delays: Delays
    periods: Array
    state_periods: Array
    is_regression: bool = False
    reads_state: bool = True
    start_std: Array | None = None
    sample_time: float | None = None
    feature_names: tuple[str, ...] = ()

    @property
    @abstractmethod
    def compiled(self) -> CompiledModel:
        """The step and the measurement as kernels call them."""

    @abstractmethod
    def behaviour(self, point: Array, parameters: Array) -> Array:
        """The user's functions at one point [x, u], by which a saved agent knows its model."""

    @property
    def features(self) -> PointFunction:
        raise InputError("the task has a model, and so no features: this needs x' = A φ(x, u)")

    def features_of(self, run: Trajectory) -> Array:
        return self.features(np.vstack([run.states[:-1].T, run.inputs.T])).T

    @cached_property
    def layout(self) -> StepLayout:
        return self.compiled.layout

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def blocks(self) -> tuple[int, int]:
        rows = 1 if not self.is_regression else self.shape[0]
        return rows, self.size // rows

    @cached_property
    def is_state_measured(self) -> bool:
        """Whether the outputs are the state, exactly."""
        noise = self.known_sensor_noise
        return self.reads_state and noise is not None and not noise.any()

    @cached_property
    def spread(self) -> Array:
        """How far each parameter may well be from its guess: its prior's `std`, or else a hunch."""
        guess, precision, free = (part.ravel() for part in self.belief)
        hunch = np.minimum(
            np.where(guess != 0, np.abs(guess) / 2, np.inf), (self.high - self.low) / 4
        )
        hunch = np.where(np.isfinite(hunch), hunch, 1.0)
        return free * np.where(precision > 0, np.maximum(precision, 1e-300) ** -0.5, hunch)

    @cached_property
    def start_moments(self) -> tuple[Array, Array]:
        """The mean and variance of a first state, with `start_std` counted in."""
        rig = self.rig
        starts = rig.draw_starts(np.random.default_rng(0), 1024 if callable(rig.start) else 1)
        extra = 0.0 if self.start_std is None else self.start_std**2
        return starts.mean(axis=1), starts.var(axis=1) + extra

    def full_states(self, states: Array) -> Array:
        """The full states of a rig that is at `states`, and has rested until now."""
        return self.layout.with_memory(states, self.rig.limits.rest)

    def draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        """First states (dx × count), with `start_std` counted in."""
        starts = self.rig.draw_starts(rng, count)
        return starts if self.start_std is None else rng.normal(starts, self.start_std[:, None])

    def step(self, states: Array, inputs: Array, parameters: Array) -> Array:
        """The next full states, without noise. θ is in `shape`, or has a flat column a point."""
        points = self.layout.points(states, inputs)
        self.compiled.advance(points, parameters)
        return points[self.layout.full_state]

    def measure(self, states: Array, parameters: Array) -> Array:
        """The outputs at full `states`, without noise."""
        if self.reads_state:
            return states[: self.rig.state_dim].copy()
        return self.compiled.sense(self.layout.points(states), parameters)

    def check_sample_time(self, run: Trajectory) -> None:
        own, found = self.sample_time, run.sample_time
        if own and found and not math.isclose(own, found, rel_tol=_SAMPLE_TIME_TOLERANCE):
            fix = f"resample with --sample-time {own:.4g}, or " if own > found else ""
            raise InputError(
                f"{run.source or 'a run'} has sample time {found:.4g}, and the model {own:.4g}: "
                f"{fix}give the GreyBox sample_time={found:.4g}"
            )


def variances(name: str, value: ArrayLike, size: int) -> Array:
    noise = float_array(name, value, (size,))
    if not (np.isfinite(noise) & (noise >= 0)).all():
        raise InputError(f"{name} is {brief(value)}: give finite numbers of 0 or more")
    return noise


def known_variances(name: str, value: ArrayLike | None, size: int) -> Array | None:
    return None if value is None else variances(name, value, size)
