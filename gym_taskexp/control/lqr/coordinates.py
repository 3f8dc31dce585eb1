"""The coordinates of linear-quadratic work, in which no large offset is squared.

With n full states, s = [full state, 1] and z = [s, u], each measured from `Frame.centre`.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure import quadratic_cost, start_moment
from gym_taskexp.problem import ControlProblem


class Frame(NamedTuple):
    """centre: [full state, u]. weights: each step's cost is zᵀ weights[h] z. start: of s."""

    centre: Array
    weights: Array
    start_mean: Array
    start_covariance: Array

    @property
    def states(self) -> int:
        return len(self.start_mean) - 1

    @property
    def start_moment(self) -> Array:
        return self.start_covariance + np.outer(self.start_mean, self.start_mean)


def held(task: ControlProblem, point: Array) -> Array:
    """[full state, u] from [x, u], where u has been held for as long as the model remembers."""
    inputs = point[task.state_dim :]
    return np.concatenate([point, np.resize(inputs, task.dynamics.layout.memory_dim)])


@functools.lru_cache(maxsize=4)
def frame_of(task: ControlProblem) -> Frame | None:
    """None if the cost is not quadratic."""
    cost, dynamics, dx = quadratic_cost(task), task.dynamics, task.state_dim
    if cost is None:
        return None
    centre, weights, memory = held(task, cost.centre), cost.weights, dynamics.layout.memory_dim
    if memory:
        distinct = weights if weights.strides[0] else weights[:1]
        padded = np.insert(np.insert(distinct, [dx] * memory, 0.0, 1), [dx] * memory, 0.0, 2)
        weights = np.broadcast_to(padded, (task.horizon, *padded.shape[1:]))
    moment, size = start_moment(task, cost.centre), dx + memory
    first, covariance = moment[:dx, dx], np.zeros((size + 1, size + 1))
    if callable(task.start):
        covariance[:dx, :dx] = moment[:dx, :dx] - np.outer(first, first)
    if dynamics.start_std is not None:
        covariance[:dx, :dx] += np.diag(dynamics.start_std**2)
    remembered = np.resize(task.limits.rest, memory) - centre[dx:size]
    return Frame(centre, weights, np.concatenate([first, remembered, [1.0]]), covariance)
