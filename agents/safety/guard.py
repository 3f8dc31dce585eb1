"""The guard: it lets an input through only if a safe way to finish the episode remains."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from agents.estimation import Posterior
from agents.planning.objectives.model_scales import model_scales
from agents.planning.policy import RecedingHorizonPolicy
from agents.running.episode import Foresighted, Policy, Watchful
from agents.running.seeding import Stream, generator
from agents.safety.backups import Backups
from agents.safety.draws import has_model, inflation, is_promised, no_promise, start_small
from agents.safety.ensemble import Ensemble
from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, finite_array
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import FeasibleSet

# Where even the backup takes some rigs outside, an input may add this share to their breach.
_TOLERATED = 0.02
# An input is to blame for a breach if it has this share of the largest effect on it.
_BLAME = 0.25
_SURPRISES = 5  # in an episode, before the model is called wrong


class SafetyWarning(RuntimeWarning):
    """Exploring cannot keep, or cannot promise to keep, the task's `state_bounds`."""


@dataclass
class Safety:
    """What the guard did in one episode.

    is_promised: False if the model was too open for `risk` to mean anything, or the readings
        contradicted it.
    changed: the steps at which it changed the policy's input, to keep the states inside.
    unsafe: the steps at which the rig was outside or no input was safe, so that it steered back.
    """

    is_promised: bool
    changed: list[int] = field(default_factory=list)
    unsafe: list[int] = field(default_factory=list)


def guarded(
    policy: Policy, posterior: Posterior, runs: Sequence[Trajectory], seed: int, episode: int
) -> Policy:
    """`policy` within the limits of a task that has any. `runs` are those behind `posterior`."""
    if not posterior.task.is_guarded:
        return policy
    guard = Guard(policy, posterior, runs, generator(seed, Stream.SAFETY, episode))
    if not (guard.safety.is_promised or episode):
        warnings.warn(no_promise(posterior), SafetyWarning, stacklevel=4)
    return guard


class Guard(Watchful, Foresighted):
    """A policy for one episode. docs/safety.md gives the method."""

    def __init__(
        self,
        policy: Policy,
        posterior: Posterior,
        runs: Sequence[Trajectory],
        rng: np.random.Generator,
    ) -> None:
        task = self._task = posterior.task
        self._policy = policy
        self.safety = Safety(not task.has_state_bounds or is_promised(posterior))
        if not task.has_state_bounds:
            posterior = posterior.rough
        sizes = model_scales(task, posterior.model)
        self._feasible_set = FeasibleSet(task, posterior.mean, sizes.signals)
        start_small(self._feasible_set, posterior, runs)
        self._backups: Backups | None = None
        if task.has_state_bounds and has_model(posterior):
            self._ensemble = Ensemble(posterior, sizes, rng)
            # Each step, and each state, has its own share of the risk.
            chance = task.risk / (task.horizon * len(self._feasible_set.bounded))
            factor = inflation(posterior, self._ensemble.pairs, chance)
            self._backups = Backups(self._feasible_set, self._ensemble, factor, rng)
        if isinstance(policy, RecedingHorizonPolicy) and (
            self._backups or not task.has_state_bounds
        ):
            policy.constrain_to(self._feasible_set)
        self._foreseen: Array | None = None

    def prepare(self, outputs: Array, energy: float) -> None:
        self._last = self._task.limits.rest
        with self._ensemble.supposing(outputs) if self._backups else contextlib.nullcontext():
            self._look(outputs, 0, energy)
        self._foreseen = outputs
        if isinstance(self._policy, Foresighted):
            self._policy.prepare(outputs, energy)

    def see(self, readings: Array, played: Sequence[Array]) -> None:
        task = self._task
        self._last = played[-1] if played else task.limits.rest
        if played and isinstance(self._policy, RecedingHorizonPolicy):
            self._policy.record_applied(len(played) - 1, self._last)
        if self._backups is not None:
            self._ensemble.see(readings, self._last if played else None)
            if self._ensemble.surprises >= _SURPRISES and self.safety.is_promised:
                self.safety.is_promised = False
                _warn(
                    "the readings contradict the model, so nothing is promised: check it by `fit`"
                )

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        task, backups, feasible_set = self._task, self._backups, self._feasible_set
        self._look(outputs, step, energy)
        action = self._policy(outputs, step, energy)
        wish = self._admitted(finite_array("the policy's input", action, (task.input_dim,)))
        if not task.has_state_bounds:
            return wish
        if backups is None:  # with no model at all, the readings are the state
            is_outside = (task.state_limits.broken_by(outputs) & ~np.isnan(outputs)).any()
            chosen = self._steering_back(self._admitted(task.limits.rest)) if is_outside else wish
        elif task.state_limits.broken_by(feasible_set.state).any():
            backups.improve()
            chosen = self._steering_back(self._admitted(backups.input()))
        else:
            chosen = self._safe(backups, wish)
        if chosen is not wish and not np.allclose(chosen, wish):
            self.safety.changed.append(step)
        return chosen

    def _look(self, outputs: Array, step: int, energy: float) -> None:
        backups, feasible_set = self._backups, self._feasible_set
        self._step, self._energy = step, energy
        if backups is None:
            feasible_set.step = step
            feasible_set.last_input[:] = self._last
            return
        backups.look(step, energy)
        foreseen, self._foreseen = self._foreseen, None
        is_elsewhere = foreseen is not None and not np.array_equal(outputs, foreseen)
        if not backups.courses or (
            is_elsewhere and backups.breaches(backups.path(None, backups.chosen)).any()
        ):
            backups.make()

    def _safe(self, backups: Backups, wish: Array) -> Array:
        """`wish`, or an input between it and the backup's."""
        path = backups.path(wish[:, None], backups.chosen)
        if not backups.breaches(path).any():
            backups.note_margins(path)
            return wish
        gaps = self._feasible_set.constraint_values(path)
        sides = np.flatnonzero(gaps.max(axis=1) > 0)
        rigs = np.unique([0, *gaps[sides].argmax(axis=1)])
        if self._switch(backups, wish, rigs):
            return wish
        calm = self._admitted(backups.input())
        eased = self._eased(backups, wish, calm, rigs, sides)
        path = backups.path(eased[:, None], backups.chosen)
        backups.note_margins(path)
        if not (breaches := backups.breaches(path)).any():
            return eased
        least = backups.improve()
        calm = self._admitted(backups.input())
        if least[:, 0].any() or (least.any() and backups.is_alarming()):
            self._steering_back(calm)
        is_no_worse = (breaches.sum(axis=1) <= (1 + _TOLERATED) * least.sum(axis=1)).all()
        return eased if is_no_worse and not least[:, 0].any() else calm

    def _switch(self, backups: Backups, wish: Array, rigs: Array) -> bool:
        """Change to a softer or harder backup if that makes `wish` safe; first for `rigs`."""
        for other in (backups.chosen + 1, backups.chosen - 1):
            if 0 <= other < len(backups.courses) and not any(
                backups.breaches(backups.path(wish[:, None], other, tried)).any()
                for tried in (rigs, slice(None))
            ):
                backups.chosen = other
                return True
        return False

    def _eased(
        self, backups: Backups, wish: Array, calm: Array, rigs: Array, sides: Array
    ) -> Array:
        """`wish`, with the inputs that are to blame moved towards `calm` as far as `rigs` need."""
        du = len(wish)
        tried = np.where(np.eye(du, du + 2, 2) + np.eye(1, du + 2, 1), calm[:, None], wish[:, None])
        path = backups.path(tried.repeat(len(rigs), axis=1), backups.chosen, np.tile(rigs, du + 2))
        gaps = (
            self._feasible_set.constraint_values(path)[sides]
            .reshape(len(sides), du + 2, -1)
            .max(axis=2)
        )
        needed, gains = gaps[:, :1], gaps[:, :1] - gaps[:, 2:]
        is_blamed = (gains > 0) & (gains >= _BLAME * gains.max(axis=1, keepdims=True))
        # No more than all of them together gain, and a little more than the secant asks.
        gain = np.minimum(np.sum(gains * is_blamed, axis=1, keepdims=True), needed - gaps[:, 1:2])
        shares = np.where(gain > needed, 1.05 * needed / np.maximum(gain, 1e-300) + 0.01, 1.0)
        return self._admitted(wish + (shares * is_blamed).max(axis=0).clip(0, 1) * (calm - wish))

    def _steering_back(self, action: Array) -> Array:
        if not self.safety.unsafe:
            _warn(
                "the rig is outside state_bounds, or no input keeps it inside at the task's risk: "
                "steering back as well as the model allows"
            )
        self.safety.unsafe.append(self._step)
        return action

    def _admitted(self, action: Array) -> Array:
        task, admitted = self._task, np.where(np.isfinite(action), action, self._task.limits.rest)
        after = task.horizon - self._step - 1
        admit_after(admitted, self._last, self._feasible_set.limit_table, self._energy, after)
        return admitted


def _warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=2)
