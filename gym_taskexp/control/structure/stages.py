"""The cost and the features along a course of the signals, as functions of [x, u] alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, inner_kernel, raise_pending
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course


class Stages(NamedTuple):
    """The `h` and the `d` that the cost gets at each of some steps."""

    steps: Array
    signals: Array

    def part(self, rows: slice | list[int]) -> Stages:
        return Stages(self.steps[rows], self.signals[rows])


def cost_stages(task: ControlProblem, course: Course, first: int, count: int) -> Stages:
    """Of `count` steps from `first` on, or of just one if the cost is the same at all.

    Past the horizon, the cost is that of the last step.
    """
    cost = task.batch_cost
    steps = np.minimum(first + np.arange(count), task.horizon - 1)
    stages = Stages(steps, course.window(first, count))
    varies_with_step = cost.is_timed and steps[0] < steps[-1]
    varies_with_signals = cost.signals and np.ptp(stages.signals, axis=0).any()
    return stages if varies_with_step or varies_with_signals else stages.part(slice(1))


def model_schedule(task: ControlProblem, course: Course, first: int, count: int) -> Array:
    """The table of `count` steps from `first` on, or of one if the model is the same at all."""
    dynamics = task.dynamics
    columns = [course.names.index(name) for name in dynamics.signals_read]
    varies = columns and np.ptp(course.window(first, count + 1)[:, columns], axis=0).any()
    return dynamics.schedule_along(course, first, count if varies else 1)


def features_at(task: ControlProblem, points: Array, signals: Array) -> Array:
    """φ at columns [x, u], which take the rows of `signals` in turn."""
    layout = task.dynamics.layout
    in_turn = np.tile(signals, (points.shape[1] // len(signals), 1))
    arguments = layout.function_arguments(points[layout.state], points[layout.input], in_turn)
    return task.batch_features(arguments)


def costs_at(task: ControlProblem, points: Array, stages: Stages) -> Array:
    """The cost at each of `stages` (rows) and each column [x, u]."""
    layout = task.dynamics.layout
    arguments = layout.function_arguments(points[layout.state], points[layout.input])
    steps = np.require(stages.steps, np.int64, ["C", "W"])
    signals = np.empty((len(steps), layout.exogenous_dim))
    signals[:] = stages.signals
    costs = np.empty((len(steps), 1, points.shape[1]))
    _fill_costs(task.batch_cost.handle, arguments, np.zeros(0), steps, signals, costs)
    raise_pending()
    return costs[:, 0]


@inner_kernel
def _fill_costs(
    cost: Handle, arguments: Array, theta: Array, steps: Array, signals: Array, costs: Array
) -> None:
    first_signal = len(arguments) - signals.shape[1]
    for stage in range(len(steps)):
        for i in range(signals.shape[1]):
            for k in range(arguments.shape[1]):
                arguments[first_signal + i, k] = signals[stage, i]
        call(cost, arguments, theta, steps[stage], costs[stage])
