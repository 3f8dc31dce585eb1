"""One step of many copies of a system. The single and the vector env both run on this."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.budget import admit
from gym_taskexp.checks import Array
from gym_taskexp.native import call, kernel, multiply, raise_pending
from gym_taskexp.task import Model, Task


class Dynamics:
    """Steps rows of observations [x, share of steps left, share of energy left]."""

    def __init__(self, task: Task, model: Model) -> None:
        self.task, self.model = task, model
        self._constants = (
            task.batch_features.address,
            task.batch_cost.address,
            model.matrix.T.copy(),
            np.sqrt(model.noise_var),
            *task.limits,
            task.budget,
            task.horizon,
        )

    def __reduce__(self) -> tuple[type, tuple[Task, Model]]:
        return Dynamics, (self.task, self.model)  # addresses mean nothing in another process

    def advance(self, observations: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        """Update `observations` and `actions` (to those applied); return features and rewards."""
        features = np.empty((len(actions), self.task.feature_dim))
        rewards = np.empty(len(actions))
        suspect = _advance(*self._constants, observations, actions, noise, features, rewards)
        raise_pending()
        if len(suspect):  # compiled code gives NaN where Python may raise, as for math.log(-1)
            self.task.batch_features.in_python(suspect[:-1])
            self.task.batch_cost.in_python(suspect[:-1], int(suspect[-1]))
        return features, rewards


@kernel
def _advance(
    features_at: int,
    cost_at: int,
    transposed: Array,
    noise_std: Array,
    low: Array,
    high: Array,
    rest: Array,
    budget: float,
    horizon: int,
    observations: Array,
    actions: Array,
    noise: Array,
    features: Array,
    rewards: Array,
) -> Array:
    """Returns [x, u, h] at which a finite state first gave NaN, or else nothing."""
    suspect = np.empty(0)
    size, dx = transposed.shape
    point, phi = np.empty((dx + len(low), 1)), np.empty((size, 1))
    mean, cost = np.empty((dx, 1)), np.empty((1, 1))
    for k in range(len(actions)):
        row, action = observations[k], actions[k]
        step = round((1.0 - row[dx]) * horizon)
        energy = admit(action, low, high, rest, row[dx + 1] * budget)
        for i in range(len(point)):
            point[i, 0] = row[i] if i < dx else action[i - dx]
        call(features_at, point, low, step, phi)
        call(cost_at, point, low, min(step, horizon - 1), cost)
        multiply(transposed, phi, mean)
        if math.isnan(mean[0, 0] + cost[0, 0]) and not len(suspect) and math.isfinite(point.sum()):
            suspect = np.append(point, min(step, horizon - 1))
        for i in range(dx):
            row[i] = mean[i, 0] + noise_std[i] * noise[k, i]
        row[dx] = 1.0 - (step + 1) / horizon
        row[dx + 1] = 1.0 if budget == np.inf else energy / budget
        for j in range(size):
            features[k, j] = phi[j, 0]
        rewards[k] = -cost[0, 0]
    return suspect
