"""The closed loop, one step at a time. For each step h of many rollouts, one a column:

    y = g(x, u, θ) + v,   u = clip(π(y, h)),   total += cost(x, u, h),   x ← f(x, u, θ) + w

Here Python chooses u. `law_rollout` runs the same steps under a compiled law, without stopping.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import Handle, call, inlined, inner_kernel, raise_pending
from gym_taskexp.control.evaluation.scenarios import Scenarios, checked_scenarios
from gym_taskexp.models.layout import input_rows
from gym_taskexp.models.rollout import Batch, observe, transition
from gym_taskexp.problem import ControlProblem


def theta_columns(task: ControlProblem, theta: Array, count: int) -> Array:
    """θ as kernels take it. It comes in the model's shape, flat, or with a column a rollout."""
    size = task.dynamics.size
    if theta.shape not in (task.shape, (size,), (size, 1), (size, count)):
        raise InputError(
            f"the model's parameters have shape {theta.shape}: give this task's {task.shape}"
        )
    return task.dynamics.compiled.columns(theta)


class ClosedLoop:
    """Rollouts whose inputs Python chooses. For each step in turn, call `read` and then `apply`.

    Attributes:
        points: Where the rollouts stand, as `layout` lays that out.
        totals: Each rollout's cost so far.
    """

    def __init__(self, task: ControlProblem, theta: Array, scenarios: Scenarios) -> None:
        dynamics = task.dynamics
        starts, self._noise, self._sensor_noise = checked_scenarios(task, scenarios)
        count = starts.shape[1]
        self._task = task
        self._theta = theta_columns(task, theta, count)
        self._work = dynamics.compiled.new_work(count)
        self._outputs = np.empty((task.output_dim, count))
        self._inputs = np.empty((task.input_dim, count))
        self.points = dynamics.points(dynamics.full_states(starts))
        self.totals = np.zeros(count)

    def read(self, step: int) -> Array:
        """The readings (dy × n), which the next call overwrites."""
        dynamics = self._task.dynamics
        _read(
            dynamics.compiled.handle,
            self.points,
            self._theta,
            self._work,
            self._sensor_noise[step],
            dynamics.periods,
            self._outputs,
        )
        raise_pending()
        return self._outputs

    def broken_rows(self, inputs: Array) -> Array:
        """Which of the task's constraint rows (rows × n) are broken if `inputs` are given now."""
        task = self._task
        self.points[task.dynamics.layout.input] = task.limits.clip(inputs.T).T
        return task.constraint_rows.broken_by(task.constraint_rows(self.points, self._theta))

    def apply(self, inputs: Array, step: int) -> None:
        """Clip `inputs` (du × n) to their bounds, pay for the step, and take it."""
        task = self._task
        self._inputs[:] = inputs
        _apply(
            task.dynamics.compiled.handle,
            self.points,
            self._theta,
            self._work,
            task.batch_cost.handle,
            self._inputs,
            task.limits.low,
            task.limits.high,
            self._noise[step],
            step,
            self.totals,
        )
        raise_pending()
        dynamics = task.dynamics
        self.points[dynamics.layout.schedule].T[...] = dynamics.schedule_from(step + 1)[0]


@inner_kernel
def _read(
    model: Handle,
    points: Array,
    theta: Array,
    work: Array,
    sensor_noise: Array,
    periods: Array,
    outputs: Array,
) -> None:
    observe(Batch(model, points, theta, work), sensor_noise, periods, outputs)


@inner_kernel
def _apply(
    model: Handle,
    points: Array,
    theta: Array,
    work: Array,
    cost: Handle,
    inputs: Array,
    low: Array,
    high: Array,
    noise: Array,
    step: int,
    totals: Array,
) -> None:
    batch = Batch(model, points, theta, work)
    set_inputs(batch, inputs, low, high)
    add_cost(batch, cost, step, totals)
    transition(batch, noise)


# These two are inlined, since a call costs as much as their work on a few rollouts.


@inlined
def set_inputs(batch: Batch, wanted: Array, low: Array, high: Array) -> None:
    """u = clip(wanted), from the first rows of `wanted`. NaN stays NaN."""
    applied = input_rows(batch.model, batch.points)
    for i in range(len(applied)):
        least = low[i]
        most = high[i]
        for k in range(applied.shape[1]):
            applied[i, k] = np.minimum(np.maximum(wanted[i, k], least), most)


@inlined
def add_cost(batch: Batch, cost: Handle, step: int, totals: Array) -> None:
    """totals += cost(x, u, step)."""
    call(cost, batch.points, batch.theta, step, batch.work)
    for k in range(len(totals)):
        totals[k] += batch.work[0, k]
