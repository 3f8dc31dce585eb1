"""Deviation coordinates, in which no large offset is squared."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure import quadratic_cost, start_moment, with_one
from gym_taskexp.problem import ControlProblem


class DeviationCoordinates(NamedTuple):
    """A task's cost and start, in s = [full state, 1] and z = [s, u].

    centre: the [full state, u] that they are measured from.
    weights: the cost at step h is zᵀ weights[h] z.
    start_mean, start_covariance: of the first s.
    """

    centre: Array
    weights: Array
    start_mean: Array
    start_covariance: Array

    @property
    def full_state_dim(self) -> int:
        """This is also the place of the 1 in s and in z."""
        return len(self.start_mean) - 1

    @property
    def state_centre(self) -> Array:
        return self.centre[: self.full_state_dim]

    @property
    def input_centre(self) -> Array:
        return self.centre[self.full_state_dim :]

    @property
    def start_moment(self) -> Array:
        return self.start_covariance + np.outer(self.start_mean, self.start_mean)


def with_input_held(task: ControlProblem, point: Array) -> Array:
    """[full state, u] from [x, u], where u has been held for as long as the model remembers."""
    layout = task.dynamics.layout
    inputs = point[layout.input]
    return np.append(layout.with_memory(point[layout.state], inputs), inputs)


@functools.lru_cache(maxsize=4)
def deviation_coordinates(task: ControlProblem) -> DeviationCoordinates | None:
    """None if the cost is not quadratic."""
    cost = quadratic_cost(task)
    if cost is None:
        return None
    dynamics = task.dynamics
    state = dynamics.layout.state
    size = dynamics.layout.full_state_dim

    moment = start_moment(task, cost.centre)
    mean = moment[state, -1]
    covariance = np.zeros((size + 1, size + 1))
    if callable(task.start):
        covariance[state, state] = moment[state, state] - np.outer(mean, mean)
    if dynamics.start_std is not None:
        covariance[state, state] += np.diag(dynamics.start_std**2)
    earlier_input = task.limits.rest - cost.centre[dynamics.layout.input]
    return DeviationCoordinates(
        centre=with_input_held(task, cost.centre),
        weights=with_free_memory(task, cost.weights),
        start_mean=with_one(dynamics.layout.with_memory(mean, earlier_input), size),
        start_covariance=covariance,
    )


def with_free_memory(task: ControlProblem, weights: Array) -> Array:
    """Weights on [x, 1, u], with zeros put in for the remembered inputs."""
    places = [task.state_dim] * task.dynamics.layout.memory_dim
    if not places:
        return weights
    is_constant = weights.strides[0] == 0  # one matrix, broadcast over the steps
    distinct = weights[:1] if is_constant else weights
    padded = np.insert(np.insert(distinct, places, 0.0, axis=1), places, 0.0, axis=2)
    return np.broadcast_to(padded, (len(weights), *padded.shape[1:]))
