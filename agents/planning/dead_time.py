"""From the inputs that are planned to those that act, so that kernels meet no dead time."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.task import Task


class DeadTime:
    """Each input's delay under each column of θ. The rig rests before and after the plan."""

    def __init__(self, task: Task, theta: Array) -> None:
        delays = task.dynamics.delays
        self._horizon, self._rest, self.longest = task.horizon, task.limits.rest, delays.longest
        self._varies = bool((delays.named >= 0).any())
        self.remember(np.zeros((0, task.input_dim)))
        if self.longest:
            steps = np.column_stack([delays.at(column) for column in theta.T])
            steps = steps if self._varies else steps[:, :1]
            self._whole, self._part = steps.astype(int), steps % 1

    def remember(self, played: Array) -> None:
        """`played` (steps × du) are the episode's inputs so far."""
        self._left = self._horizon - len(played)
        if self.longest:
            resting = np.tile(self._rest, (self.longest + 1, 1))
            self.recent = np.vstack([resting, played[-len(resting) :]])[-len(resting) :]

    def extended(self, plans: Array) -> Array:
        """`plans`, and as many steps of rest as it takes for all of them to act."""
        extra = min(self.longest, self._left - len(plans))
        if extra <= 0:
            return plans
        return np.concatenate([plans, np.tile(self._rest[:, None], (extra, 1, plans.shape[2]))])

    def acting(self, plans: Array) -> Array:
        """For each plan or, where θ holds a delay, for one plan under each θ."""
        if not self.longest:
            return plans
        plans = self.extended(plans)
        line = np.concatenate([self.recent[:, :, None].repeat(plans.shape[2], axis=2), plans])
        rows = self._rows(len(plans))
        newer, older = (np.take_along_axis(line, rows - back, axis=0) for back in (0, 1))
        return np.ascontiguousarray(newer + self._part * (older - newer))

    def each_acting(self, plans: Array) -> Array:
        """plans × steps × du × (1, or one for each θ)."""
        if self._varies:
            return np.array([self.acting(plans[:, :, [k]]) for k in range(plans.shape[2])])
        return self.acting(plans).transpose(2, 0, 1)[..., None].copy()

    def planned_slope(self, slopes: Array, steps: int) -> Array:
        """From slopes in the inputs that act to those in a plan of `steps` steps."""
        if not self._varies:
            slopes = slopes.sum(axis=2, keepdims=True)
        if not self.longest:
            return slopes
        du, first = len(self._rest), len(self.recent)
        places = (self._rows(len(slopes)) * du + np.arange(du)[:, None]).ravel()
        size = (first + len(slopes)) * du
        line = np.bincount(places, (slopes * (1 - self._part)).ravel(), size)
        line += np.bincount(places - du, (slopes * self._part).ravel(), size)
        return line.reshape(-1, du, 1)[first : first + steps]

    def _rows(self, steps: int) -> Array:
        return len(self.recent) + np.arange(steps)[:, None, None] - self._whole
