"""The plan objective of a planner that minimises the task's cost, on any model."""

from __future__ import annotations

import numpy as np

from agents.planning.objectives.feature_rollout import NO_PARAMETERS
from agents.planning.objectives.filtered import FilteredObjective
from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inner_kernel, raise_pending
from gym_taskexp.models.rollout import replay
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.task import Model, Task

# Finite differences of the cost, as shares of each signal's scale.
_STATE_SHIFT = 1e-5
_INPUT_SHIFT = 1e-6


class CostObjective(FilteredObjective):
    """The task's cost along the mean path from the filter's estimate, negated."""

    spends_all = False
    opens_with_search = False

    def __init__(self, task: Task, model: Model) -> None:
        super().__init__(task, model, samples=1)
        self._parameters = model.parameters
        no_directions = np.zeros((model.parameters.size, 0))
        self.forecasts = [self._new_forecast(model, no_directions)]
        signals = self._scales.signals
        self._shifts = np.append(_STATE_SHIFT * signals.states, _INPUT_SHIFT * signals.inputs)

    def gradient(self, plan: Array) -> Array:
        state_dim = self.task.state_dim
        path = np.vstack(self._path_along(plan))[:, :, 0]
        size, steps = path.shape

        def rewards(shifted: Array) -> Array:
            by_step = shifted.reshape(size, -1, steps).swapaxes(1, 2)
            return -self._costs(by_step[:state_dim], by_step[state_dim:]).T.reshape(1, -1)

        direct = jacobian(rewards, path, self._shifts, central=False).jacobians[:, 0]
        # The state after the last step has no cost.
        in_next_states = np.vstack([direct[1:, :state_dim], np.zeros(state_dim)])
        through_states = self.forecasts[0].path_gradient(plan, in_next_states)
        return np.asarray(through_states + direct[: len(plan), state_dim:, None])

    def is_plan_current(self) -> bool:
        return False  # a cost is mostly about the noise

    def _raw_values(self, plans: Array) -> Array:
        return np.asarray(-self._costs(*self._path_along(plans)).sum(axis=0))

    def _path_along(self, plans: Array) -> tuple[Array, Array]:
        """The states and inputs (rows × steps × n), until all of the plans' inputs have acted."""
        dynamics = self.task.dynamics
        layout = dynamics.layout
        forecast = self.forecasts[0]
        point = layout.points(dynamics.full_states(forecast.state))
        if layout.queue_length:
            latest_first = forecast.delay_line.history[::-1]
            point[layout.queue] = latest_first[: layout.queue_length].ravel()
        starts = point[layout.full_state, None].repeat(plans.shape[2], axis=1)
        plans = forecast.delay_line.extended(plans)
        states = replay(dynamics, self._parameters, starts, plans, None, forecast.schedule).states
        return states[:-1].swapaxes(0, 1), plans.swapaxes(0, 1)

    def _costs(self, states: Array, inputs: Array) -> Array:
        """steps × n, along a path that begins at the current step."""
        _, steps, count = states.shape
        signals = self.forecasts[0].course.window(self._step, steps)
        arguments = self.task.dynamics.layout.function_arguments(states, inputs, signals)
        by_step = np.ascontiguousarray(arguments.swapaxes(0, 1))
        costs = np.empty((steps, 1, count))
        _step_costs(self.task.batch_cost.handle, by_step, self._step, costs)
        raise_pending()
        return costs[:, 0]


@inner_kernel
def _step_costs(cost: Handle, arguments: Array, first_step: int, costs: Array) -> None:
    for t in range(len(arguments)):
        call(cost, arguments[t], NO_PARAMETERS, first_step + t, costs[t])
