"""The one interface of models: parameters θ, a step and a measurement.

    x' = f(x, u, θ, d) + w,     y = g(x, u, θ, d) + v.

A dead time, or a sensor that feels the input, makes the model remember inputs. Those follow x in
the *full state* (see `layout`), so that to its users every model is a plain Markov one. Arrays hold
one point a column.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile import PointFunction
from gym_taskexp.models.clock import check_fixed_step
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import Delays
from gym_taskexp.models.layout import StepLayout
from gym_taskexp.models.signals_read import signals_read
from gym_taskexp.prior import Belief, Prior
from gym_taskexp.rig import Rig, sample_of_starts
from gym_taskexp.signals import Course
from gym_taskexp.trajectory import Trajectory, inputs_at_readings

_ROUNDING = 1e-9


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
    """A model with θ left open."""

    rig: Rig
    delays: Delays
    sample_time: float | None = None
    is_continuous = False  # whether it has rates, and so can take a step of any length

    # The parameters. `shape` is how users give and get them, and only `belief` has that shape.
    shape: tuple[int, ...]
    parameter_names: tuple[str, ...]
    low: Array
    high: Array
    per_run: Array
    belief: Belief
    has_guess: bool  # whether the belief's mean is a real guess, or just zeros
    feature_names: tuple[str, ...] = ()

    # The signals. A period of 0 is for one that does not wrap.
    output_names: tuple[str, ...]
    reads_state: bool = True  # whether y = x + v
    periods: Array
    state_periods: Array

    # The noise, as the user gave it. None has it estimated.
    known_noise: Array | None
    known_sensor_noise: Array | None
    start_std: Array | None = None

    # Whether θ has a closed-form posterior and fast kernels: see `kinds`.
    is_regression = False
    # Whether an env may report φ, which must say no more of the state than the readings do.
    reports_features = False

    @property
    @abstractmethod
    def compiled(self) -> CompiledModel:
        """The step and the measurement as kernels call them."""

    @abstractmethod
    def behaviour(self, point: Array, parameters: Array) -> Array:
        """The user's functions at one point [x, u, d], by which a saved agent knows its model."""

    @cached_property
    def layout(self) -> StepLayout:
        return self.compiled.layout

    @property
    def features(self) -> PointFunction:
        raise InputError("the task has a model, and so no features: this needs x' = A φ(x, u)")

    def features_of(self, run: Trajectory) -> Array:
        signals = self.signals_of(run)[:-1]
        arguments = self.layout.function_arguments(run.states[:-1].T, run.inputs.T, signals)
        return self.features(arguments).T

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def blocks(self) -> tuple[int, int]:
        """θ as (rows, width), where all rows get the same information from the data.

        That information is one width × width matrix, the *covariates*. Hessians come as one block
        for each row.
        """
        return 1, self.size

    @cached_property
    def is_state_measured(self) -> bool:
        """Whether the outputs are the state, exactly."""
        noise = self.known_sensor_noise
        return self.reads_state and noise is not None and not noise.any()

    @cached_property
    def spread(self) -> Array:
        """How far each parameter may well be from its guess: its prior's `std`, or a default.

        The default is half the guess or a quarter of the bounds' width, and failing both, 1.
        """
        guess, precision, is_free = (part.ravel() for part in self.belief)
        half_guess = np.where(guess != 0, np.abs(guess) / 2, np.inf)
        default = np.minimum(half_guess, (self.high - self.low) / 4)
        default = np.where(np.isfinite(default), default, 1.0)
        prior_std = np.maximum(precision, 1e-300) ** -0.5
        return is_free * np.where(precision > 0, prior_std, default)

    @cached_property
    def start_moments(self) -> tuple[Array, Array]:
        """The mean and variance of a first state, with `start_std` counted in."""
        starts = sample_of_starts(self.rig)
        extra_var = 0.0 if self.start_std is None else self.start_std**2
        return starts.mean(axis=1), starts.var(axis=1) + extra_var

    def draw_starts(self, rng: np.random.Generator, count: int) -> Array:
        """First states (dx × count), with `start_std` counted in."""
        starts = self.rig.draw_starts(rng, count)
        return starts if self.start_std is None else rng.normal(starts, self.start_std[:, None])

    def full_states(self, states: Array) -> Array:
        """The full states of a rig that is at `states`, and has rested until now."""
        return self.layout.with_memory(states, self.rig.limits.rest)

    def points(
        self, states: Array, inputs: Array | float = 0.0, schedule: Array | None = None
    ) -> Array:
        """As `layout.points`. The schedule is by default that of an episode's first step."""
        return self.layout.points(
            states, inputs, self.schedule[0] if schedule is None else schedule
        )

    def step(
        self, states: Array, inputs: Array, parameters: Array, schedule: Array | None = None
    ) -> Array:
        """The next full states, without noise. θ is in `shape`, or has a flat column a point."""
        points = self.points(states, inputs, schedule)
        self.compiled.advance(points, parameters)
        return points[self.layout.full_state]

    def measure(self, states: Array, parameters: Array, schedule: Array | None = None) -> Array:
        """The outputs at full `states`, without noise."""
        if self.reads_state:
            return states[: self.rig.state_dim].copy()
        return self.compiled.sense(self.points(states, 0.0, schedule), parameters)

    @cached_property
    def schedule(self) -> Array:
        """The table of the usual course from an episode's start on. Its last row holds."""
        course = self.rig.course
        return self.schedule_along(course, 0, len(course.values))

    def schedule_from(self, step: int) -> Array:
        """That table from `step` on."""
        return self.schedule[min(step, len(self.schedule) - 1) :]

    def schedule_along(self, course: Course, step: int, count: int) -> Array:
        """The table of `count` steps from `step` on, under inputs that are held."""
        signals = course.window(step, count + 1)
        driving = np.hstack([np.zeros((count + 1, self.rig.input_dim)), signals])
        ramps = np.diff(driving, axis=0) * self.rig.is_interpolated
        return self.layout.schedule_table(signals[:-1], ramps)

    def schedule_of(self, run: Trajectory) -> Array:
        """A run's table, with a row for each reading. This model must be `for_runs` like it."""
        values, ramps = self.drive_of(run)
        signals = values[:, self.rig.input_dim :]
        return self.layout.schedule_table(signals, ramps, np.append(self.intervals_of(run), 1.0))

    def drive_of(self, run: Trajectory) -> tuple[Array, Array]:
        """[u, d] at each of a run's readings, and how much they ramp in the step from there."""
        values = np.hstack([inputs_at_readings(run), self.signals_of(run)])
        ramps = np.diff(values, axis=0, append=values[-1:]) * self.rig.is_interpolated
        if run.has_held_inputs:
            ramps[:, : self.rig.input_dim] = 0.0
        return values, ramps

    def ramps_inputs_of(self, run: Trajectory) -> bool:
        return not run.has_held_inputs and any(self.rig.is_interpolated[: self.rig.input_dim])

    def intervals_of(self, run: Trajectory) -> Array:
        """Each step's length in sample times, which only a continuous model can vary."""
        if not self.is_continuous:
            return np.ones(len(run))
        sample_time = self.compiled.sample_time
        if run.times is not None:
            return np.diff(run.times) / sample_time
        return np.full(len(run), (run.sample_time or sample_time) / sample_time)

    def for_runs(self, runs: Sequence[Trajectory]) -> Dynamics:
        """This model with room in its points for the ramps and the intervals that `runs` have.

        Its queue still counts dead time in rows. Only the likelihood measures that in time.
        """
        is_even = all(np.allclose(self.intervals_of(run), 1.0, rtol=_ROUNDING) for run in runs)
        return self.with_layout(has_interval=not is_even, has_ramps=any(self.rig.is_interpolated))

    def with_layout(self, **changes: Any) -> Dynamics:
        layout = dataclasses.replace(self.layout, **changes)
        if layout == self.layout:
            return self
        changed = copy.copy(self)
        compiled = dataclasses.replace(self.compiled, layout=layout)
        vars(changed).update(compiled=compiled, layout=layout)
        vars(changed).pop("schedule", None)
        return changed

    def without_process_noise(self) -> Dynamics:
        """This model as output error takes it: whatever it misses is the sensors' noise."""
        changed = copy.copy(self)
        changed.known_noise = np.zeros(self.rig.state_dim)
        changed.known_sensor_noise = None
        vars(changed).pop("is_state_measured", None)
        return changed

    @cached_property
    def signals_read(self) -> tuple[str, ...]:
        """The exogenous signals that the model reads, and so those that a log must have."""
        read = {*self._signals_read_by(self.compiled.function), *self.signals_sensed}
        return tuple(name for name in self.rig.exogenous_names if name in read)

    @cached_property
    def signals_sensed(self) -> set[str]:
        """Those of them that a sensor feels directly."""
        sensor = self.compiled.sensor
        return set() if sensor is None else self._signals_read_by(sensor)

    def _signals_read_by(self, function: PointFunction) -> set[str]:
        if not self.rig.exogenous_names:
            return set()
        guess = self.belief.mean.ravel()
        return signals_read(function, self.rig.probes((guess, guess))(False))

    def signals_of(self, run: Trajectory) -> Array:
        """d at each of a run's readings. One that the model does not read need not be logged."""
        self.check_signals(run)
        course = self.rig.course
        signals = course.window(run.first_step, len(run) + 1)
        for column, name in enumerate(course.names):
            if name in run.exogenous:
                signals[:, column] = run.exogenous[name]
        return signals

    def check_signals(self, run: Trajectory) -> None:
        for name in self.signals_read:
            if name not in run.exogenous:
                raise InputError(
                    f"{run.source or 'a run'} lacks the exogenous signal {name}, which the model "
                    f"reads: give the log that column, or the Trajectory exogenous={{{name!r}: …}}"
                )

    def check_sample_time(self, run: Trajectory) -> None:
        if not self.is_continuous:
            check_fixed_step(run, self.sample_time)


def step_layout(rig: Rig, delays: Delays, holds_input: bool = False) -> StepLayout:
    """The layout of a rig's episodes, whose inputs are held and whose steps are even."""
    return StepLayout(
        rig.state_dim,
        rig.input_dim,
        len(rig.exogenous_names),
        holds_input=holds_input and rig.input_dim > 0,
        queue_length=delays.longest,
        has_ramps=bool(rig.is_interpolated[rig.input_dim :].any()),
    )


def variances(name: str, value: ArrayLike, size: int) -> Array:
    noise = float_array(name, value, (size,))
    if not (np.isfinite(noise) & (noise >= 0)).all():
        raise InputError(f"{name} is {brief(value)}: give finite numbers of 0 or more")
    return noise


def known_variances(name: str, value: ArrayLike | None, size: int) -> Array | None:
    return None if value is None else variances(name, value, size)


class ModelOptions(NamedTuple):
    """The arguments of `Task` that either kind of model takes, as the user gave them."""

    noise_var: ArrayLike | None
    sensor_var: ArrayLike | None
    delay: Any
    angles: Any
    prior: Prior
