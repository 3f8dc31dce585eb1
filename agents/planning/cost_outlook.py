"""The outlook of a planner that minimises the task's cost, on any model."""

from __future__ import annotations

import numpy as np

from agents.planning.filter_outlook import FilterOutlook
from agents.planning.forecast import Forecast
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, kernel, raise_pending
from gym_taskexp.models.rollout import replay
from gym_taskexp.task import Model, Task


class CostOutlook(FilterOutlook):
    """The task's cost along the mean path from the filter's estimate, negated."""

    spends_all = opens_with_search = False

    def __init__(self, task: Task, model: Model) -> None:
        super().__init__(task, model, 1)
        self._theta, sizes, no_lanes = (
            model.parameters,
            self._sizes,
            np.zeros((model.parameters.size, 0)),
        )
        self.forecasts = [Forecast(task, model, sizes, no_lanes, self._offsets)]
        self._shifts = np.append(1e-5 * sizes.signals.states, 1e-6 * sizes.signals.inputs)

    def _values(self, plans: Array) -> Array:
        return np.asarray(-self._costs(self._points(plans)).sum(axis=0))

    def gradient(self, plan: Array) -> Array:
        dx, count, forecast = self.task.state_dim, len(self._shifts), self.forecasts[0]
        moves = self._shifts[:, None] * np.eye(count, count + 1)
        costs = self._costs(self._points(plan) + moves)
        slopes = (costs[:, -1:] - costs[:, :-1]) / self._shifts
        forecast.information(plan)
        pushes = np.vstack([slopes[1:, :dx], np.zeros(dx)])
        return forecast.slope(np.zeros((0, 0)), pushes) + slopes[: len(plan), dx:, None]

    def is_plan_current(self) -> bool:
        return False

    def _points(self, plans: Array) -> Array:
        dynamics, forecast = self.task.dynamics, self.forecasts[0]
        start, dead_time = dynamics.full_states(forecast.state[:, None]), forecast.dead_time
        if dead_time.longest:
            remembered = dead_time.recent[:0:-1].ravel()
            start[-len(remembered) :, 0] = remembered
        plans = dead_time.extended(plans)
        states = replay(dynamics, self._theta, start.repeat(plans.shape[2], axis=1), plans)[0]
        return np.hstack([states[:-1], plans])

    def _costs(self, points: Array) -> Array:
        costs = np.empty((len(points), 1, points.shape[2]))
        _step_costs(self.task.batch_cost.handle, np.ascontiguousarray(points), self._step, costs)
        raise_pending()
        return costs[:, 0]


@kernel
def _step_costs(cost: Handle, points: Array, first: int, out: Array) -> None:
    for t in range(len(points)):
        call(cost, points[t], out[t, 0], first + t, out[t])
