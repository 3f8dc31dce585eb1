"""Many copies of a true system, and what their sensors read. Every simulated env runs on this."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inner_kernel, raise_pending, routine
from gym_taskexp.envs.base import observation_size
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.layout import exogenous_rows, input_rows, set_schedule
from gym_taskexp.models.rollout import Batch, observe, transition
from gym_taskexp.task import Model, Task

# The last two columns of an observation.
STEPS_LEFT = -2
ENERGY_LEFT = -1

_NO_ROW = -1


class Simulator:
    """`observations` has a row a copy: [y, d, share of steps left, share of energy left].

    `states` (copies × dx) is the truth behind them. Features are reported only where the readings
    are the state itself, since they would give it away otherwise.
    """

    def __init__(self, task: Task, model: Model, copies: int) -> None:
        self.task = task
        self.model = model
        dynamics = task.dynamics
        self._compiled = dynamics.compiled
        self._sensor_std = np.sqrt(model.sensor_var + np.zeros(task.output_dim))
        self._has_sensor_noise = bool(self._sensor_std.any())
        self._is_start_fixed = not np.any(dynamics.start_std)
        self._has_angles = bool(dynamics.periods.any())
        is_exact = not (self._has_sensor_noise or self._has_angles)
        self.has_features = dynamics.reports_features and is_exact
        self._features_shape = copies, task.feature_dim if self.has_features else 0

        self.observations = np.full((copies, observation_size(task)), np.nan)
        self.rewards = np.zeros(copies)
        self._points = np.zeros((dynamics.layout.rows, copies))
        # Where the last step began, which only constraints on the input need. NaN if unknown.
        self._step_starts = np.full_like(self._points, np.nan)
        self._keeps_step_starts = bool(task.constraint_rows.reads_input.any())
        at_origin = dynamics.full_states(np.zeros((task.state_dim, 1)))
        self._resting_point = dynamics.points(at_origin)
        self._last_inputs = np.tile(task.limits.rest, (copies, 1))
        self._arguments = np.zeros((copies, dynamics.layout.argument_rows + 1, 1))
        noise_std = np.sqrt(model.noise_var)
        if self._has_sensor_noise:
            noise_std = np.append(noise_std, self._sensor_std)
        self._noise = np.zeros((copies, len(noise_std)))
        # A plain tuple, since Numba takes longer to unpack a named one than to step a small system.
        self._kernel_arguments = (
            self._points,
            self._compiled.columns(model.parameters.copy()),
            self._compiled.new_work(copies),
            dynamics.schedule,
            noise_std,
            dynamics.periods,
            task.limit_table,
            task.budget,
            task.horizon,
            self.observations,
            self.rewards,
            self._last_inputs,
            self._arguments,
        )

    @property
    def states(self) -> Array:
        return self._points[self._compiled.layout.state].T.copy()

    def out_of_bounds(self, copy: int) -> list[str]:
        """The limited quantities that a copy has outside now, or had under its last input."""
        starts = self._step_starts[:, [copy]]
        ends = self._points[:, [copy]]
        rows = self.task.constraint_rows
        is_broken = rows.limits.broken_by(rows.in_step(starts, ends, self.model.parameters)[:, 0])
        if np.isnan(starts[0, 0]):
            is_broken &= ~rows.quantity_reads_input
        return list(dict.fromkeys(rows.quantity_names[i] for i in np.flatnonzero(is_broken)))

    def snapshot(self) -> Array:
        """What a frame is drawn from: the true state, then the observation, of each copy."""
        return np.hstack([self.states, self.observations])

    def restart(self, rng: np.random.Generator, which: Array | slice = slice(None)) -> None:
        task = self.task
        dynamics = task.dynamics
        draw_starts = task.draw_starts if self._is_start_fixed else dynamics.draw_starts
        starts = draw_starts(rng, len(self.rewards[which]))
        self._points[:, which] = self._resting_point
        self._points[dynamics.layout.state, which] = starts
        self._last_inputs[which] = task.limits.rest
        if self._keeps_step_starts:
            self._step_starts[:, which] = np.nan
        readings = starts.T
        if not dynamics.reads_state:
            readings = self._compiled.sense(self._points[:, which].copy(), self.model.parameters).T
        if self._has_sensor_noise:
            readings = rng.normal(readings, self._sensor_std)
        if self._has_angles:
            readings = wrapped(readings, dynamics.periods)
        self.observations[which, : task.output_dim] = readings
        self.observations[which, task.output_dim : STEPS_LEFT] = task.course.values[0]
        self.observations[which, STEPS_LEFT:] = 1.0

    def step(self, rng: np.random.Generator | None, actions: Array) -> Array:
        """Turn `actions` into those applied, overwrite `rewards`, and return the features.

        `rng` is None if the noise has been drawn already.
        """
        if rng is not None:
            rng.standard_normal(out=self._noise)
        features = np.empty(self._features_shape)
        if self._keeps_step_starts:
            self._step_starts[:] = self._points
        if (copy := self._run(self._noise, actions, features, False)) != _NO_ROW:
            self._raise_as_python(copy)
        if self._keeps_step_starts:
            self._step_starts[self._compiled.layout.input] = actions.T
        return features

    def step_each(self, rngs: Sequence[np.random.Generator | None], actions: Array) -> Array:
        """As `step`, with a stream for each copy. One whose stream is None gets no noise."""
        for rng, noise in zip(rngs, self._noise, strict=True):
            noise[:] = 0.0 if rng is None else rng.standard_normal(len(noise))
        return self.step(None, actions)

    def step_many(self, rng: np.random.Generator, actions: Array) -> Array:
        """As `step` for each row of `actions`, on the only copy. Returns the readings."""
        noise = rng.standard_normal((len(actions), self._noise.shape[1]))
        readings = np.empty((len(actions), self.task.output_dim))
        self._step_starts[:] = np.nan
        done = 0
        while (row := self._run(noise[done:], actions[done:], readings[done:], True)) != _NO_ROW:
            self._raise_as_python(0)
            done += row + 1
        return readings

    def _run(self, noise: Array, actions: Array, out: Array, gives_readings: bool) -> int:
        model = self._compiled.handle
        cost = self.task.batch_cost.handle
        row: int = _step_copies(
            model, cost, *self._kernel_arguments, noise, actions, out, gives_readings
        )
        raise_pending()
        return row

    def _raise_as_python(self, copy: int) -> None:
        """Compiled code gives NaN where Python may raise, as for math.log(-1)."""
        task = self.task
        arguments = self._arguments[copy, :-1, 0]
        step = round((1 - self.observations[copy, STEPS_LEFT]) * task.horizon) - 1
        self._compiled.function.in_python(arguments, 0, self.model.parameters.ravel())
        task.batch_cost.in_python(arguments, min(step, task.horizon - 1))


@inner_kernel
def _step_copies(
    model: Handle,
    cost: Handle,
    points: Array,
    theta: Array,
    work: Array,
    schedule: Array,
    noise_std: Array,
    periods: Array,
    limits: Array,
    budget: float,
    horizon: int,
    observations: Array,
    rewards: Array,
    last_inputs: Array,
    arguments: Array,
    noise: Array,
    actions: Array,
    out: Array,
    gives_readings: bool,
) -> int:
    """Step in place. `noise`, `actions` and `out` have a row for each copy at each step in turn.

    `noise` has standard normal draws for x, and for y if any sensor is noisy. `out` gets the
    readings, or else the features. `arguments` is left with each copy's [x, u, d] and its cost.
    This stops after a step at which finite arguments gave NaN, and returns that row.
    """
    batch = Batch(model, points, theta, work)
    inputs = input_rows(model, points)
    copies = len(rewards)
    dx = model[0].state_dim
    argument_rows = model[0].argument_rows
    for first in range(0, len(actions), copies):
        # One by one, as copies may be at different steps.
        for k in range(copies):
            action = actions[first + k]
            step = _admit(action, last_inputs[k], observations[k], limits, budget, horizon)
            for i in range(len(action)):
                inputs[i, k] = action[i]
            for i in range(argument_rows):
                arguments[k, i, 0] = points[i, k]
            call(cost, arguments[k], action, step, arguments[k, argument_rows:])
            rewards[k] = -arguments[k, argument_rows, 0]
            for i in range(len(noise_std)):
                noise[first + k, i] *= noise_std[i]

        step_noise = noise[first : first + copies].T
        transition(batch, step_noise[:dx])
        if not gives_readings:
            _copy_transposed(work, out[first : first + copies])
        if schedule.shape[1]:
            _follow_schedule(model, points, schedule, horizon, observations)
        observe(batch, step_noise[dx:], periods, observations.T)
        if gives_readings:
            _copy_transposed(work, out[first : first + copies])

        for k in range(copies):
            if math.isnan(points[0, k] + rewards[k]) and _is_finite(arguments[k, :argument_rows]):
                return first + k
    return _NO_ROW


@routine
def _admit(
    action: Array, last_input: Array, observation: Array, limits: Array, budget: float, horizon: int
) -> int:
    """Hold `action` to the limits, charge for it, and count the step. Returns the step's number."""
    step = _step_at(observation, horizon)
    energy = observation[ENERGY_LEFT] * budget
    energy = admit_after(action, last_input, limits, energy, horizon - step - 1)
    observation[STEPS_LEFT] = 1.0 - (step + 1) / horizon
    observation[ENERGY_LEFT] = 1.0 if budget == np.inf else energy / budget
    for i in range(len(action)):
        last_input[i] = action[i]
    return min(step, horizon - 1)


@routine
def _follow_schedule(
    model: Handle, points: Array, schedule: Array, horizon: int, observations: Array
) -> None:
    """Give each copy the schedule of the step that it has reached, and show it the signals."""
    signals = exogenous_rows(model, points)
    for k in range(len(observations)):
        set_schedule(model, points[:, k : k + 1], schedule, _step_at(observations[k], horizon))
        shown = observations[k, STEPS_LEFT - len(signals) : STEPS_LEFT]
        for i in range(len(shown)):
            shown[i] = signals[i, k]


@routine
def _step_at(observation: Array, horizon: int) -> int:
    step: int = round((1.0 - observation[STEPS_LEFT]) * horizon)
    return step


@routine
def _copy_transposed(columns: Array, rows: Array) -> None:
    for j in range(rows.shape[1]):
        for k in range(len(rows)):
            rows[k, j] = columns[j, k]


@routine
def _is_finite(column: Array) -> bool:
    total = 0.0
    for i in range(len(column)):
        total += column[i, 0]
    return math.isfinite(total)
