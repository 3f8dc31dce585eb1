"""Dynamic programming for a system with one state and one input, both on a grid.

    maximise    E Σₕ φₕᵀ M φₕ − price · (uₕ − rest)²,   where φₕ = φ(xₕ, uₕ)
    subject to  xₕ₊₁ = a · φₕ + wₕ,                     where wₕ is N(0, σ²)

A backward pass finds the best input at each node and step. A forward pass then carries the state's
distribution through that policy. Means between nodes are interpolated, and noise is a convolution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel
from gym_taskexp.task import Model, Task

_NODES_PER_SIGMA = 16
_NOISE_SIGMAS = 6  # the noise's density is cut off there
_MARGIN_SIGMAS = 8
_MAX_NODES = 20_000
_INPUTS = 601


class PolicyMoments(NamedTuple):
    """The expected covariates and energy of one episode."""

    covariates: Array
    energy: float


class ScalarGrid:
    """States on `2 · half_width + 1` nodes around the start, and inputs on `_INPUTS` levels."""

    def __init__(self, task: Task, model: Model, half_width: int) -> None:
        self._horizon = task.horizon
        self._start_node = half_width
        spacing = math.sqrt(model.noise_var[0]) / _NODES_PER_SIGMA
        states = _start_state(task) + spacing * np.arange(-half_width, half_width + 1)
        # One episode may spend more than the budget, so long as the mean does not.
        self._moves = 2.0 * math.sqrt(task.budget) * np.linspace(-1, 1, _INPUTS)
        inputs = task.limits.rest + self._moves
        # dφ × (nodes · inputs)
        self._features = _features(task, np.repeat(states, _INPUTS), np.tile(inputs, len(states)))
        next_means = np.nan_to_num(model.matrix[0] @ self._features).reshape(len(states), _INPUTS)
        # In units of nodes, and short of the last, so that there is always a node above.
        self._next_position = ((next_means - states[0]) / spacing).clip(0, len(states) - 1.000001)
        reach = _NOISE_SIGMAS * _NODES_PER_SIGMA
        density = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _NODES_PER_SIGMA) ** 2)
        self._noise_density = density / density.sum()

    @classmethod
    def covering(cls, task: Task, model: Model) -> ScalarGrid | None:
        """A grid twice as wide as the budget can drive the state, or None if that is too large."""
        sigma = math.sqrt(model.noise_var[0])
        half_range = 2 * _reach(task, model) + _MARGIN_SIGMAS * sigma
        half_width = half_range / sigma * _NODES_PER_SIGMA
        return cls(task, model, math.ceil(half_width)) if 2 * half_width < _MAX_NODES else None

    def best_policy(self, weights: Array, price: float) -> PolicyMoments:
        """The moments of the policy with the most Σ φᵀ weights φ − price · (u − rest)²."""
        information = np.sum(self._features * (weights @ self._features), axis=0)
        rewards = information.reshape(self._next_position.shape) - price * self._moves**2
        value = np.zeros(len(rewards))
        policy = np.empty((self._horizon, len(rewards)), dtype=np.int16)
        for step in reversed(range(self._horizon)):
            expected_value = self._convolve_with_noise(value)
            value, policy[step] = _bellman_backup(rewards, self._next_position, expected_value)
        return self._moments(policy)

    def _moments(self, policy: Array) -> PolicyMoments:
        """`policy` holds the index of an input, for each step and node."""
        count = policy.shape[1]
        nodes = np.arange(count)
        probability = (nodes == self._start_node).astype(float)
        covariates = np.zeros((len(self._features), len(self._features)))
        energy = 0.0
        for chosen in policy:
            features = self._features[:, nodes * _INPUTS + chosen]
            covariates += features * probability @ features.T
            energy += float(probability @ self._moves[chosen] ** 2)
            fraction, whole = np.modf(self._next_position[nodes, chosen])
            below = whole.astype(int)
            to_node_below = np.bincount(below, probability * (1 - fraction), count)
            to_node_above = np.bincount(below + 1, probability * fraction, count)
            probability = self._convolve_with_noise(to_node_below + to_node_above)
        return PolicyMoments(covariates, energy)

    def _convolve_with_noise(self, values: Array) -> Array:
        return np.convolve(values, self._noise_density, mode="same")


def _features(task: Task, states: Array, inputs: Array) -> Array:
    """Any signals that the features read must be constant."""
    layout = task.dynamics.layout
    arguments = layout.function_arguments(states[None], inputs[None], task.course.at(0))
    return task.batch_features(arguments)


def _start_state(task: Task) -> float:
    return float(task.draw_starts(np.random.default_rng(0), 1)[0, 0])


def _reach(task: Task, model: Model) -> float:
    """How far the state goes if the budget is spent evenly or at once, in either direction."""
    start = _start_state(task)
    evenly = np.array([1, -1, 0, 0]) / math.sqrt(task.horizon)
    at_once = np.array([0, 0, 1, -1])
    states = np.full(len(evenly), start)
    reach = 0.0
    for step in range(task.horizon):
        shares = evenly + at_once if step == 0 else evenly
        inputs = task.limits.rest + math.sqrt(task.budget) * shares
        states = model.matrix[0] @ _features(task, states, inputs)
        distances = np.abs(np.nan_to_num(states, nan=np.inf) - start)
        reach = max(reach, float(distances.max()))
    return reach


@kernel
def _bellman_backup(rewards: Array, next_position: Array, next_value: Array) -> tuple[Array, Array]:
    """One step of Bellman's recursion: each node's value, and the index of its best input.

    V(x) = maxᵤ r(x, u) + V'(m(x, u))

    `rewards` is r and `next_position` is m, both nodes × inputs. `next_value` is V' at the nodes,
    already averaged over the noise, and is interpolated linearly.
    """
    nodes, inputs = rewards.shape
    value = np.full(nodes, -np.inf)
    best_input = np.zeros(nodes, dtype=np.int64)
    for node in range(nodes):
        for level in range(inputs):
            below = int(next_position[node, level])
            fraction = next_position[node, level] - below
            from_below = (1 - fraction) * next_value[below]
            from_above = fraction * next_value[below + 1]
            action_value = rewards[node, level] + from_below + from_above
            if action_value > value[node]:
                value[node] = action_value
                best_input[node] = level
    return value, best_input
