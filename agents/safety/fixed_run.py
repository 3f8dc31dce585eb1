"""A run whose inputs are fixed in advance, within the limits. No feedback can help it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from agents.estimation import Posterior
from agents.planning.base import Goal
from agents.planning.corridor import Corridor
from agents.planning.forecast import sizes_of
from agents.planning.limited_outlook import LimitedOutlook
from agents.planning.open_loop import QUICK, search
from agents.planning.outlooks import run_outlook
from agents.planning.plans import usable_energy
from agents.safety.backups import CLEARANCES
from agents.safety.draws import has_prior, noise_of, parameter_draws, reach_of
from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.models.simulation import replay
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

_TRIED, _JUDGED = 2000, 4000
# The least share of draws that can be counted. For a smaller risk, the draws are widened.
_COUNTABLE = 0.005
# A design aims at this share of the risk, since its own draws flatter it.
_AIM = 0.6
_ROUNDS, _ITERATIONS = 5, 8


class Rehearsal:
    """Draws of θ, the start and the noise, `widening` times as far out as they fell."""

    def __init__(
        self, posterior: Posterior, count: int, rng: np.random.Generator, widening: float = 1.0
    ) -> None:
        task = self._task = posterior.task
        dynamics, mean = task.dynamics, posterior.mean.reshape(-1, 1)
        self.count = affordable(count, 4 * task.horizon * max(task.state_dim, task.output_dim))
        self.count, self._theta = affordable(self.count, 4 * dynamics.size), mean
        if posterior.count or has_prior(task):
            theta = mean + widening * (parameter_draws(posterior, rng, self.count) - mean)
            self._theta = theta.clip(dynamics.low[:, None], dynamics.high[:, None])
        starts = task.draw_starts(rng, self.count)
        if dynamics.start_std is not None:
            starts = rng.normal(starts, widening * dynamics.start_std[:, None])
        self._starts, std = dynamics.full_states(starts), np.sqrt(noise_of(posterior).noise_var)
        shape = task.horizon * bool(std.any()), *starts.shape
        self._noise = widening * std[:, None] * rng.standard_normal(shape)

    def states(self, inputs: Array) -> Array:
        """H + 1 × dx × draws."""
        given = self._theta, self._starts, inputs[:, :, None], self._noise
        return replay(self._task.dynamics, *given)[0]

    def chance(self, inputs: Array) -> float:
        """The share of draws that break a state bound."""
        broken = self._task.state_limits.broken_by(self.states(inputs).swapaxes(1, 2))
        return float(broken.any(axis=(0, 2)).mean())


def judge(posterior: Posterior, rng: np.random.Generator) -> Rehearsal:
    """Fresh draws, by which to tell a finished design's chance."""
    return Rehearsal(posterior, _JUDGED, rng)


class FixedRuns:
    """Designs within a task's limits. `calm` is the run that is likeliest to keep them."""

    def __init__(
        self, posterior: Posterior, runs: Sequence[Trajectory], rng: np.random.Generator
    ) -> None:
        task, self._model = posterior.task, posterior.model
        self._task, self._rng, self._reach = task, rng, reach_of(posterior, runs)
        self._corridor = Corridor(task, posterior.mean, sizes_of(task, self._model).scales)
        self._energy, rest = (
            usable_energy(task, 0, task.budget),
            self._corridor.resting(task.horizon),
        )
        self.calm, self._allowed = rest.inputs, max(_AIM * task.risk, _COUNTABLE)
        if not task.has_state_bounds:
            return
        widening = ndtri(_AIM * task.risk) / ndtri(_COUNTABLE) if self._allowed == _COUNTABLE else 1
        self._rehearsal = Rehearsal(posterior, _TRIED, rng, widening)
        least = self._rehearsal.chance(self.calm)
        for clearance in CLEARANCES:
            self._corridor.margins[:] = clearance * self._corridor.room
            inputs = self._corridor.nearest(rest.inputs, self._energy, rest)[0].inputs
            if least and (chance := self._rehearsal.chance(inputs)) < least:
                self.calm, least = inputs, chance
        if least > self._allowed:  # then it may only add as much again
            self._allowed += least

    def best(self, goal: Goal) -> Array:
        """The margins depend on the inputs, so the two are improved in turn."""
        task, corridor = self._task, self._corridor
        outlook = LimitedOutlook(run_outlook(task, self._model, goal, self._rng))
        outlook.corridor = corridor
        corridor.margins[:] = 0.0
        plan = search(outlook, task.horizon, self._energy, QUICK, self._rng)
        for index in range(_ROUNDS):
            if task.has_state_bounds:
                inputs = plan[:, :, 0] if index else self._safe_share_of(plan[:, :, 0])
                corridor.margins += (self._margins(inputs) - corridor.margins) * (
                    0.5 if index else 1
                )
                if not index:
                    plan = search(outlook, task.horizon, self._energy, QUICK, self._rng)
            outlook.ascend(plan, self._energy, _ITERATIONS)
        inputs = small_run(task, plan[:, :, 0], self.calm, self._reach)
        return self._safe_share_of(inputs) if task.has_state_bounds else inputs

    def _safe_share_of(self, inputs: Array) -> Array:
        share = last_share(self.calm, inputs, lambda u: self._rehearsal.chance(u) <= self._allowed)
        return between(self.calm, inputs, share)

    def _margins(self, inputs: Array) -> Array:
        """How far the draws get below and above the estimate's path, but for the allowed share."""
        corridor, task = self._corridor, self._task
        start = task.dynamics.full_states(corridor.point[: task.state_dim, None])
        path = replay(task.dynamics, corridor.theta, start, inputs[:, :, None])[0]
        with np.errstate(all="ignore"):
            gaps = np.sort((self._rehearsal.states(inputs) - path)[1:, corridor.bounded])
        # The draws that break a bound differ from time to time, and from state to state.
        share = min(self._allowed / (2 * len(corridor.bounded)), 0.5)
        beyond = math.floor(share * (gaps.shape[2] - 1))
        margins = np.array([-gaps[:, :, beyond], gaps[:, :, -1 - beyond]])
        return np.fmin(margins, max(CLEARANCES) * corridor.room).clip(0)


def small_run(task: Task, inputs: Array, calm: Array, reach: Array) -> Array:
    """`inputs` within `reach` of `calm`, as a rig with the task's limits would take them."""
    inputs, last = inputs.clip(calm - reach, calm + reach), task.limits.rest
    energy = task.budget * (1 - 1e-9)  # so that rounding cannot tip the sum over
    for step, row in enumerate(inputs):
        energy, last = admit_after(row, last, task.limit_table, energy, len(inputs) - step - 1), row
    return inputs


def between(first: Array, last: Array, share: float) -> Array:
    """Bounds, changes and energy are convex, so this keeps them if both runs do."""
    return (first + share * (last - first)).clip(np.minimum(first, last), np.maximum(first, last))


def last_share(first: Array, last: Array, holds: Callable[[Array], bool]) -> float:
    """How far from the run `first` towards `last` it is that `holds` stays true."""
    if holds(last):
        return 1.0
    share, too_far = 0.0, 1.0
    for _ in range(8):
        middle = (share + too_far) / 2
        if holds(between(first, last, middle)):
            share = middle
        else:
            too_far = middle
    return share
