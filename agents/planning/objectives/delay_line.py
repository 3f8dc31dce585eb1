"""From the inputs that are planned to those that act, so that kernels meet no dead time."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.models.dead_time import delayed, delayed_gradient
from gym_taskexp.task import Task


class DelayLine:
    """An episode's latest inputs, and their delays under each column of θ.

    The rig rests before the episode, and after a plan that ends early.

    history: the last `longest` + 1 inputs, the latest last.
    """

    def __init__(self, task: Task, theta: Array) -> None:
        delays = task.dynamics.delays
        self.longest = delays.longest
        self._horizon = task.horizon
        self._rest = task.limits.rest
        self._steps_left = task.horizon
        self._is_estimated = bool(self.longest) and delays.is_estimated
        if self.longest:
            self._delays = delays.at_each(theta if self._is_estimated else theta[:, :1])
            self.remember(np.zeros((0, task.input_dim)))

    def remember(self, played: Array) -> None:
        """`played` (steps × du) are the episode's inputs so far."""
        self._steps_left = self._horizon - len(played)
        if self.longest:
            length = self.longest + 1
            resting = np.tile(self._rest, (length, 1))
            self.history = np.vstack([resting, played[-length:]])[-length:]

    def extended(self, plans: Array) -> Array:
        """`plans`, and as many steps of rest as it takes for all of their inputs to act."""
        extra_steps = min(self.longest, self._steps_left - len(plans))
        if extra_steps <= 0:
            return plans
        resting = np.tile(self._rest[:, None], (extra_steps, 1, plans.shape[2]))
        return np.concatenate([plans, resting])

    def acting(self, plans: Array) -> Array:
        """A column for each plan or, where θ holds a delay, for one plan under each θ."""
        if not self.longest:
            return plans
        return delayed(self.extended(plans), self._delays, self.history)

    def acting_by_plan(self, plans: Array) -> Array:
        """plans × steps × du × (1, or one for each θ)."""
        if self._is_estimated:
            return np.array([self.acting(plans[:, :, [k]]) for k in range(plans.shape[2])])
        return self.acting(plans).transpose(2, 0, 1)[..., None].copy()

    def plan_gradient(self, gradients: Array, steps: int) -> Array:
        """From gradients in the acting inputs under each θ, to that in a plan of `steps` steps."""
        if not self._is_estimated:
            gradients = gradients.sum(axis=2, keepdims=True)
        if not self.longest:
            return gradients
        return delayed_gradient(gradients, self._delays)[:steps, :, None]
