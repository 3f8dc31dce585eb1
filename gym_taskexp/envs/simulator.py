"""Many copies of a true system, and what their sensors read. Every simulated env runs on this."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inner_kernel, raise_pending
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.compiled import advance, sense
from gym_taskexp.task import Model, Task


class Simulator:
    """`observations` has a row a copy: [y, share of steps left, share of energy left].

    `states` (copies × dx) is the truth behind them. Features are reported only where the readings
    are the state itself, since they would give it away otherwise.
    """

    def __init__(self, task: Task, model: Model, copies: int) -> None:
        self.task, self.model = task, model
        dynamics, compiled = task.dynamics, task.dynamics.compiled
        self.observations = np.full((copies, task.output_dim + 2), np.nan)
        self._points = np.zeros((compiled.layout.rows, copies))
        self._sensor_std = np.sqrt(model.sensor_var + np.zeros(task.output_dim))
        self._is_noisy, self._wraps = self._sensor_std.any(), dynamics.periods.any()
        self._noise = np.zeros((copies, task.state_dim + task.output_dim * int(self._is_noisy)))
        self.rewards, self._last = np.zeros(copies), np.tile(task.limits.rest, (copies, 1))
        is_exact = not (self._is_noisy or self._wraps)
        self.has_features = dynamics.is_regression and is_exact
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
        suspect = self._kernel(self._noise, actions, features, False)
        raise_pending()
        if suspect >= 0:
            self._raise_as_python(suspect)
        return features

    def step_many(self, rng: np.random.Generator, actions: Array) -> Array:
        """As `step` for each row of `actions`, on the only copy. Returns the readings."""
        noise = rng.standard_normal((len(actions), self._noise.shape[1]))
        readings, done = np.empty((len(actions), self.task.output_dim)), 0
        while True:
            suspect = self._kernel(noise[done:], actions[done:], readings[done:], True)
            raise_pending()
            if suspect < 0:
                return readings
            self._raise_as_python(0)
            done += suspect + 1

    def _raise_as_python(self, copy: int) -> None:
        """Compiled code gives NaN where Python may raise, as for math.log(-1)."""
        task, parameters = self.task, self.model.parameters.ravel()
        point = self._before[copy, :-1, 0]
        step = round((1 - self.observations[copy, -2]) * task.horizon) - 1
        task.dynamics.compiled.function.in_python(point, 0, parameters)
        task.batch_cost.in_python(point, min(step, task.horizon - 1))

    @cached_property
    def _kernel(self) -> Callable[..., int]:
        task, compiled, copies = self.task, self.task.dynamics.compiled, len(self.observations)
        noise_std = np.append(np.sqrt(self.model.noise_var), self._sensor_std)
        return partial(
            step_copies,
            compiled.handle,
            task.batch_cost.handle,
            self.model.parameters.reshape(-1, 1).copy(),
            np.array([noise_std, np.append(np.zeros(task.state_dim), task.dynamics.periods)]),
            task.limit_table,
            task.budget,
            task.horizon,
            self._points,
            self.observations,
            np.empty((compiled.work_rows, copies)),
            self._before,
            self._last,
            self.rewards,
        )


@inner_kernel
def step_copies(
    compiled: Handle,
    cost: Handle,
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
    out: Array,
    gives_readings: bool,
) -> int:
    """Steps in place. `noise`, `actions` and `out` have a row for each copy at each step in turn.

    `out` gets the readings, or else the features. It stops after a step at which a finite state
    gave NaN, and returns that row, or else −1. `signals` has the noise levels and the periods of
    [x, y], and `noise` standard normal draws for x, and for y if any sensor is noisy. `before` is
    left with each copy's [x, u], and `last` with its u.
    """
    copies, du, dy = len(rewards), actions.shape[1], observations.shape[1] - 2
    dx, suspect = signals.shape[1] - dy, -1
    for first in range(0, len(actions), copies):
        for i in range(dx):
            for k in range(copies):
                before[k, i, 0] = points[i, k]
        for k in range(copies):
            row, action, point = observations[k], actions[first + k], before[k]
            step = round((1.0 - row[dy]) * horizon)
            energy = admit_after(action, last[k], limits, row[dy + 1] * budget, horizon - step - 1)
            row[dy] = 1.0 - (step + 1) / horizon
            row[dy + 1] = 1.0 if budget == np.inf else energy / budget
            for i in range(du):
                point[dx + i, 0] = points[dx + i, k] = last[k, i] = action[i]
            # One by one, as copies may be at different steps.
            call(cost, point, action, min(step, horizon - 1), point[dx + du :])
            rewards[k] = -point[dx + du, 0]
        advance(compiled, points, theta, work)
        for j in range(0 if gives_readings else out.shape[1]):
            for k in range(copies):
                out[first + k, j] = work[j, k]
        for i in range(dx):
            for k in range(copies):
                points[i, k] += signals[0, i] * noise[first + k, i]
        for k in range(copies):
            if math.isnan(points[0, k] + rewards[k]) and suspect < 0:
                total = 0.0
                for i in range(dx + du):
                    total += before[k, i, 0]
                suspect = first + k if math.isfinite(total) else -1
        sense(compiled, points, theta, work)
        for j in range(dy):
            readings, period = work[j], signals[1, dx + j]
            for k in range(copies):
                value = readings[k]
                if noise.shape[1] > dx:
                    value += signals[0, dx + j] * noise[first + k, dx + j]
                if period:
                    value -= period * np.rint(value / period)
                observations[k, j] = value
                if gives_readings:
                    out[first + k, j] = value
        if suspect >= 0:
            break
    return suspect
