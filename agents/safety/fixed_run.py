"""A run whose inputs are fixed in advance, within the limits. No feedback can help it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from agents.estimation import Posterior
from agents.planning import Goal
from agents.planning.objectives.choice import open_loop_objective
from agents.planning.objectives.constrained import ConstrainedObjective
from agents.planning.objectives.model_scales import model_scales
from agents.planning.plans import usable_energy
from agents.planning.successive_halving import QUICK, successive_halving
from agents.safety.backups import CLEARANCES
from agents.safety.draws import has_model, has_prior, noise_of, parameter_draws, start_small
from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.models.rollout import replay
from gym_taskexp.sizes import affordable
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import FeasibleSet

_TRIED, _JUDGED = 2000, 4000
# The least share of draws that can be counted. For a smaller risk, the draws are widened.
_COUNTABLE = 0.005
# A design aims at this share of the risk, since its own draws flatter it.
_AIM = 0.6
_NEAREST = 0.02
_AT_ONCE = 64  # draws, which take the integrator's substeps of the stiffest among them
_ROUNDS, _ITERATIONS = 5, 8


class Rehearsal:
    """Draws of θ, the start and the noise, `widening` times as far out as they fell."""

    def __init__(
        self, posterior: Posterior, count: int, rng: np.random.Generator, widening: float = 1.0
    ) -> None:
        task = self._task = posterior.task
        dynamics, mean = task.dynamics, posterior.mean.reshape(-1, 1)
        self.count = affordable(count, 4 * task.horizon * max(task.state_dim, task.output_dim))
        self.count = affordable(self.count, 4 * dynamics.size)
        self.theta = mean.repeat(self.count, axis=1)
        if posterior.count or has_prior(task):
            theta = mean + widening * (parameter_draws(posterior, rng, self.count) - mean)
            self.theta = theta.clip(dynamics.low[:, None], dynamics.high[:, None])
        starts = task.draw_starts(rng, self.count)
        if dynamics.start_std is not None:
            starts = rng.normal(starts, widening * dynamics.start_std[:, None])
        self._starts, std = dynamics.full_states(starts), np.sqrt(noise_of(posterior).noise_var)
        shape = task.horizon * bool(std.any()), *starts.shape
        self._noise = widening * std[:, None] * rng.standard_normal(shape)

    def states(self, inputs: Array, draws: Array | None = None) -> Array:
        """H + 1 × dx × draws."""
        draws = np.arange(self.count) if draws is None else draws
        parts = []
        for own in np.array_split(draws, len(draws) // _AT_ONCE + 1):
            given = self.theta[:, own], self._starts[:, own], inputs[:, :, None]
            parts.append(replay(self._task.dynamics, *given, self._noise[:, :, own])[0])
        return np.concatenate(parts, axis=2)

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
        self._task, self._rng = task, rng
        self._feasible_set = FeasibleSet(
            task, posterior.mean, model_scales(task, self._model).signals
        )
        start_small(self._feasible_set, posterior, runs)
        self._energy, rest = (
            usable_energy(task, 0, task.budget),
            self._feasible_set.at_rest(task.horizon),
        )
        self.calm, self._allowed = rest.inputs, max(_AIM * task.risk, _COUNTABLE)
        if not (task.has_state_bounds and has_model(posterior)):
            return
        widening = ndtri(_AIM * task.risk) / ndtri(_COUNTABLE) if self._allowed == _COUNTABLE else 1
        self._fresh = functools.partial(Rehearsal, posterior, _TRIED, rng, widening)
        self._rehearsal = self._fresh()
        least = self._rehearsal.chance(self.calm)
        for clearance in CLEARANCES:
            self._feasible_set.margins[:] = clearance * self._feasible_set.half_widths
            inputs = self._feasible_set.project(rest.inputs, self._energy, rest)[0].inputs
            if least and (chance := self._rehearsal.chance(inputs)) < least:
                self.calm, least = inputs, chance
        # It may add half the risk that the calm run leaves or, if that is none, half of all.
        risk = self._allowed / _AIM
        self._allowed = max(self._allowed, (least + risk) / 2 if least < risk else least + risk / 2)

    def best(self, goal: Goal) -> Array:
        """The margins depend on the inputs, so the two are improved in turn."""
        task, feasible_set = self._task, self._feasible_set
        objective = self._objective(goal)
        feasible_set.margins[:], feasible_set.theta = 0.0, self._model.parameters.ravel()
        plan = successive_halving(objective, task.horizon, self._energy, QUICK, self._rng)
        for index in range(_ROUNDS):
            if task.has_state_bounds and index:
                self._narrow(plan[:, :, 0], 1 / 2)
            elif task.has_state_bounds:
                self._narrow(self._safe_share_of(plan[:, :, 0], self._rehearsal), 1.0)
                plan = successive_halving(objective, task.horizon, self._energy, QUICK, self._rng)
            objective.ascend(plan, self._energy, _ITERATIONS)
        inputs = self.admitted(plan[:, :, 0])
        # Also on draws that the margins have not seen.
        for rehearsal in (self._rehearsal, self._fresh()) if task.has_state_bounds else ():
            inputs = self._safe_share_of(inputs, rehearsal)
        return inputs

    def rough(self, goal: Goal) -> Array:
        """A later run, for a forecast: within the last one's margins, and not rehearsed."""
        return successive_halving(
            self._objective(goal), self._task.horizon, self._energy, QUICK, self._rng
        )[:, :, 0]

    def admitted(self, inputs: Array) -> Array:
        """As a rig with the inputs' limits would take them."""
        inputs, last, limits = inputs.copy(), self._task.limits.rest, self._feasible_set.limit_table
        energy = self._task.budget * (1 - 1e-9)  # so that rounding cannot tip the sum over
        for step, row in enumerate(inputs):
            energy, last = admit_after(row, last, limits, energy, len(inputs) - step - 1), row
        return inputs

    def _objective(self, goal: Goal) -> ConstrainedObjective:
        inner = open_loop_objective(self._task, self._model, goal, self._rng)
        return ConstrainedObjective(inner, self._feasible_set)

    def _safe_share_of(self, inputs: Array, rehearsal: Rehearsal) -> Array:
        """Bisects on the draws that get furthest out, and then checks on all."""
        most = self._allowed * rehearsal.count
        suspects = np.zeros(0, dtype=int)

        def holds(run: Array) -> bool:
            return bool(np.sum(self._beyond(rehearsal.states(run, suspects)) > 0) <= most)

        for _ in range(_ROUNDS):
            beyond = self._beyond(rehearsal.states(inputs))
            if np.sum(beyond > 0) <= most:
                return inputs
            suspects = np.union1d(suspects, np.argsort(beyond)[-math.ceil(8 * most) :])
            inputs = between(self.calm, inputs, last_share(self.calm, inputs, holds))
        return self.calm

    def _beyond(self, states: Array) -> Array:
        return np.asarray(self._feasible_set.constraint_values(states[1:]).max(axis=0))

    def _narrow(self, inputs: Array, pace: float) -> None:
        """Move the margins by `pace` to where the draws get to, but for the allowed share.

        At full pace the feasible set's model becomes the mean of the draws that come nearest to a
        bound, so that margins hardly change with the size of the inputs.
        """
        feasible_set, task, rehearsal = self._feasible_set, self._task, self._rehearsal
        states = rehearsal.states(inputs)
        if pace == 1:
            nearest = np.argsort(self._beyond(states))[-math.ceil(_NEAREST * rehearsal.count) :]
            feasible_set.theta = rehearsal.theta[:, nearest].mean(axis=1)
        start = task.dynamics.full_states(feasible_set.state[:, None])
        with np.errstate(all="ignore"):
            path = replay(task.dynamics, feasible_set.theta, start, inputs[:, :, None])[0]
            gaps = np.sort((states - path)[1:, feasible_set.bounded])
        # The draws that break a bound differ from time to time, and from state to state.
        beyond = math.floor(
            min(self._allowed / len(feasible_set.bounded) / 1.5, 0.5) * gaps.shape[2]
        )
        margins = np.array([-gaps[:, :, beyond], gaps[:, :, -1 - beyond]])
        margins = np.fmin(margins, max(CLEARANCES) * feasible_set.half_widths).clip(
            -feasible_set.half_widths
        )
        feasible_set.margins += pace * (margins - feasible_set.margins)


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
