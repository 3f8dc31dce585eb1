"""Many copies of a true system, and what their sensors read. Every simulated env runs on this."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.models.machine import advance, sense
from gym_taskexp.models.signals import wrapped
from gym_taskexp.native import call, inner_kernel, raise_pending
from gym_taskexp.task import Model, Task


class Simulator:
    """`observations` has a row a copy: [y, share of steps left, share of energy left].

    `states` (copies × dx) is the truth behind them. Features are reported only where the readings
    are the state itself, since they would give it away otherwise.
    """

    def __init__(self, task: Task, model: Model, copies: int) -> None:
        self.task, self.model = task, model
        dynamics, machine = task.dynamics, task.dynamics.machine
        self.observations = np.full((copies, task.output_dim + 2), np.nan)
        self._points = np.zeros((machine.rows, copies))
        self._sensor_std = np.sqrt(model.sensor_var + np.zeros(task.output_dim))
        self._is_noisy, self._wraps = self._sensor_std.any(), dynamics.periods.any()
        self._noise = np.zeros((1, copies, task.state_dim + task.output_dim * int(self._is_noisy)))
        self._readings = np.zeros((1, copies, task.output_dim))
        self.rewards, self._last = np.zeros(copies), np.tile(task.limits.rest, (copies, 1))
        is_exact = not (self._is_noisy or self._wraps)
        self.has_features = dynamics.regressors is not None and is_exact
        self._features = copies, task.feature_dim if self.has_features else 0
        self._before = np.zeros((copies, task.state_dim + task.input_dim + 1, 1))
        self._rested = dynamics.full_states(np.zeros((task.state_dim, 1)))[task.state_dim :]
        spread = dynamics.start_std
        self._start_std = spread[:, None] if spread is not None and spread.any() else None

    def __getstate__(self) -> dict[str, Any]:  # addresses mean nothing in another process
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    @property
    def states(self) -> Array:
        return self._points[: self.task.state_dim].T.copy()

    def snapshot(self) -> Array:
        """What a frame is drawn from: the true state, then the observation, of each copy."""
        return np.hstack([self.states, self.observations])

    def restart(self, rng: np.random.Generator, which: Array | slice = slice(None)) -> None:
        task = self.task
        starts = task.draw_starts(rng, len(self.observations[which]))
        if self._start_std is not None:
            starts = rng.normal(starts, self._start_std)
        self._points[: task.state_dim, which] = starts
        self._last[which] = task.limits.rest
        if len(self._rested):
            self._points[-len(self._rested) :, which] = self._rested
            starts = task.dynamics.full_states(starts)
        readings = starts[: task.state_dim].T
        if not task.dynamics.reads_state:
            readings = task.dynamics.measure(starts, self.model.parameters).T
        if self._is_noisy:
            readings = rng.normal(readings, self._sensor_std)
        if self._wraps:
            readings = wrapped(readings, task.dynamics.periods)
        self.observations[which, :-2] = readings
        self.observations[which, -2:] = 1.0

    def step(self, rng: np.random.Generator, actions: Array) -> Array:
        """Turn `actions` into those applied, overwrite `rewards`, and return the features."""
        features = np.empty(self._features)
        rng.standard_normal(out=self._noise)
        self._run(self._noise, actions[None], self._readings, features)
        return features

    def step_many(self, rng: np.random.Generator, actions: Array) -> Array:
        """As `step` for each of `actions` (steps × copies × du). Returns the readings."""
        steps, copies, _ = actions.shape
        readings = np.empty((steps, copies, self.task.output_dim))
        noise = rng.standard_normal((steps, *self._noise.shape[1:]))
        self._run(noise, actions, readings, np.empty((copies, 0)))
        return readings

    def _run(self, noise: Array, actions: Array, readings: Array, features: Array) -> None:
        done = 0
        while done < len(actions):
            done, suspect = self._kernel(noise, actions, readings, features, done)
            raise_pending()
            if suspect >= 0:
                self._raise_as_python(suspect)

    def _raise_as_python(self, copy: int) -> None:
        """Compiled code gives NaN where Python may raise, as for math.log(-1)."""
        task, parameters = self.task, self.model.parameters.ravel()
        point = self._before[copy, :-1, 0]
        step = round((1 - self.observations[copy, -2]) * task.horizon) - 1
        task.dynamics.machine.function.in_python(point, 0, parameters)
        task.batch_cost.in_python(point, min(step, task.horizon - 1))

    @cached_property
    def _kernel(self) -> Callable[..., tuple[int, int]]:
        task, machine, copies = self.task, self.task.dynamics.machine, len(self.observations)
        noise_std = np.append(np.sqrt(self.model.noise_var), self._sensor_std)
        return partial(
            step_copies,
            machine.address,
            task.batch_cost.address,
            self.model.parameters.reshape(-1, 1).copy(),
            np.array([noise_std, np.append(np.zeros(task.state_dim), task.dynamics.periods)]),
            task.limit_table,
            task.budget,
            task.horizon,
            self._points,
            self.observations,
            np.empty((machine.work_rows, copies)),
            self._before,
            self._last,
            self.rewards,
        )


@inner_kernel
def step_copies(
    machine: int,
    cost: int,
    theta: Array,
    signals: Array,
    limits: Array,
    budget: float,
    horizon: int,
    points: Array,
    observations: Array,
    work: Array,
    before: Array,
    last: Array,
    rewards: Array,
    noise: Array,
    actions: Array,
    readings: Array,
    features: Array,
    first: int,
) -> tuple[int, int]:
    """The steps from `first` on, in place, up to one at which a copy's finite state gives NaN.

    Returns how many are done, and that copy or else −1. `signals` has the noise levels and the
    periods of [x, y], and `noise` standard normal draws for x, and for y if any sensor is noisy.
    `before` is left with each copy's [x, u], and `last` with its u.
    """
    steps, copies, du = actions.shape
    dy = observations.shape[1] - 2
    dx = signals.shape[1] - dy
    for t in range(first, steps):
        suspect = -1
        for k in range(copies):
            row, action, point = observations[k], actions[t, k], before[k]
            step = round((1.0 - row[dy]) * horizon)
            energy = admit_after(action, last[k], limits, row[dy + 1] * budget, horizon - step - 1)
            row[dy] = 1.0 - (step + 1) / horizon
            row[dy + 1] = 1.0 if budget == np.inf else energy / budget
            for i in range(du):
                points[dx + i, k] = last[k, i] = action[i]
            for i in range(dx + du):
                point[i, 0] = points[i, k]
            # One by one, as copies may be at different steps.
            call(cost, point, action, step if step < horizon else horizon - 1, point[dx + du :])
            rewards[k] = -point[dx + du, 0]
        advance(machine, points, theta, work)
        for k in range(copies):
            for j in range(features.shape[1]):
                features[k, j] = work[j, k]
            total = 0.0
            for i in range(dx + du):
                total += before[k, i, 0]
            for i in range(dx):
                points[i, k] += signals[0, i] * noise[t, k, i]
            if math.isnan(points[0, k] + rewards[k]) and suspect < 0 and math.isfinite(total):
                suspect = k
        sense(machine, points, theta, work)
        for k in range(copies):
            for j in range(dy):
                value, period = work[j, k], signals[1, dx + j]
                if noise.shape[2] > dx:
                    value += signals[0, dx + j] * noise[t, k, dx + j]
                if period:
                    value -= period * np.rint(value / period)
                observations[k, j] = readings[t, k, j] = value
        if suspect >= 0:
            return t + 1, suspect
    return steps, -1
