"""An outlook that only considers plans within a corridor."""

from __future__ import annotations

import math

import numpy as np

from agents.planning.corridor import SLACK, Corridor
from agents.planning.outlook import Outlook
from agents.planning.plans import project
from agents.planning.tracking import Course
from agents.running.episode import Foresighted, Policy
from gym_taskexp.checks import Array

_REPLANS = 25  # in an episode
_BACKTRACKS = 3
_STRIDES = (0.02, 4.0)


class LimitedOutlook(Outlook):
    """`inner`, by gradient ascent that is projected onto the `corridor`, once it has been given."""

    corridor: Corridor | None = None

    def __init__(self, inner: Outlook) -> None:
        self.inner, self.task, self.spends_all = inner, inner.task, inner.spends_all
        self.is_rough, self.searches_first = inner.is_rough, True
        self.candidates = inner.candidates if inner.is_rough else 0
        self._step = self._stands_until = 0
        self._pending: Array | None = None

    def see(self, outputs: Array | None, played: Array) -> None:
        self._step = len(played)
        if self._step == 1 and self.corridor is not None:
            self.inner.settle()
        self.inner.see(outputs, played)

    def values(self, plans: Array) -> Array:
        """Plans are first cut to `max_change`, in place. Those out further than others lose."""
        if self.corridor is None:
            return self.inner.values(plans)
        task = self.task
        last = self.corridor.point[task.state_dim :][: task.input_dim, None]
        for row in plans if task.has_max_change else ():
            last = row.clip(last - task.changes[:, None], last + task.changes[:, None], out=row)
        out = self.corridor.overshoots(plans)
        return np.where(out <= out.min() + SLACK, self.inner.values(plans), -np.inf)

    def slope(self, plan: Array) -> Array:
        return self.inner.slope(plan)

    def confine(self, plans: Array, energy: float) -> None:
        project(plans, *self.task.limits, energy, True)
        if (corridor := self.corridor) is not None:
            energy, near = self._usable(corridor, energy), corridor.resting(len(plans))
            for k in range(plans.shape[2]):
                plans[:, :, k] = corridor.nearest(plans[:, :, k], energy, near)[0].inputs

    def ascend(
        self, plan: Array, energy: float, iterations: int, stride: float = 1.0
    ) -> tuple[float, float]:
        if (corridor := self.corridor) is None:
            return self.inner.ascend(plan, energy, iterations, stride)
        energy, (direction, self._pending) = self._usable(corridor, energy), (self._pending, None)
        course, out = self._mended(corridor, plan[:, :, 0], energy)
        value = self._value(course)
        radius = math.sqrt(min(energy, len(plan) * np.sum(corridor.sizes**2)))
        for _ in range(iterations if value > -np.inf else 0):
            if direction is None:
                direction = self._direction(course)
                if self._step and iterations == 1:  # to answer quickly, the next step goes on
                    self._pending = None if direction is None else np.roll(direction, -1, axis=0)
                    break
            if direction is None:
                break
            for _ in range(1 if self._step else _BACKTRACKS):
                wish = course.inputs + stride * radius * direction[: len(plan)]
                trial, trial_out = corridor.nearest(wish, energy, course)
                reached = self._value(trial) if trial_out <= max(out, 0) + SLACK else -np.inf
                if reached >= value:
                    break
                stride = max(stride / 4, _STRIDES[0])
            if not reached >= value:
                break
            course, value, stride, direction = trial, reached, min(2 * stride, _STRIDES[1]), None
        plan[:, :, 0] = course.inputs
        pause = min(math.ceil(self.task.horizon / _REPLANS) - 1, len(plan) // 2)
        self._stands_until = self._step + pause * (self._pending is None)
        return value, stride

    def is_on_course(self) -> bool:
        if self.corridor is None:
            return self.inner.is_on_course()
        return self._step < self._stands_until

    def _mended(self, corridor: Corridor, inputs: Array, energy: float) -> tuple[Course, float]:
        """`inputs` as a course, moved into the corridor if the rig or the model has left it."""
        near = corridor.resting(len(inputs))
        course, out = corridor.followed(near._replace(inputs=inputs), energy)
        if out <= SLACK and np.allclose(course.inputs, inputs):
            return course, out
        return corridor.nearest(inputs, energy, course if out < 1 else near)

    def _direction(self, course: Course) -> Array | None:
        """Of the slope at the course that was valued last, if it has one."""
        with np.errstate(all="ignore"):
            slope = self.inner.slope(course.inputs[:, :, None].copy())[:, :, 0]
            length = float(np.linalg.norm(slope))
        return slope / length if 0 < length < np.inf else None

    def _value(self, course: Course) -> float:
        return float(self.inner.values(course.inputs[:, :, None].copy())[0])

    def _usable(self, corridor: Corridor, energy: float) -> float:
        return max(energy - corridor.reserve, energy / 2)


class Planned(Foresighted):
    """A policy that works from a `plan` (H × du), and takes its past rows to have been applied."""

    def __init__(self, policy: Policy, plan: Array, outlook: Outlook) -> None:
        self.policy, self.plan, self.outlook = policy, plan, outlook

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        return np.asarray(self.policy(outputs, step, energy))

    def prepare(self, outputs: Array, energy: float) -> None:
        if isinstance(self.policy, Foresighted):
            self.policy.prepare(outputs, energy)
            return
        # Each of its steps is as slow as the first, so there are only kernels to load.
        plan = self.plan[:1, :, None].copy()
        project(plan, *self.outlook.task.limits, 1.0, False)
        self.outlook.see(outputs, self.plan[:0])
        self.outlook.values(plan)


def planned(policy: Policy, plan: Array, outlook: Outlook) -> Policy:
    """`policy`, such that it can be prepared, and a guard can tell it the corridor and inputs."""
    is_whole = isinstance(policy, Foresighted) and not isinstance(outlook, LimitedOutlook)
    return policy if is_whole else Planned(policy, plan, outlook)
