"""A predictive safety filter: it lets an input through only if a safe way to finish remains.

At each step, the policy's input and then a backup controller are simulated to the episode's end, on
every sigma point. If none leaves the bounds, the input is applied. Otherwise it is moved towards
the backup's. The docs call this the guard, and docs/safety.md gives the method.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np

from agents.estimation import Posterior
from agents.planning.objectives.model_scales import model_scales
from agents.planning.policy import RecedingHorizonPolicy
from agents.running.episode import InformedPolicy, ObservingPolicy, PlannedPolicy, Policy
from agents.running.seeding import Stream, generator
from agents.safety.backups import ALL, Backups
from agents.safety.open_loop import within_input_constraints
from agents.safety.promise import has_model, is_promised, no_promise, start_small
from agents.safety.sigma_points import SigmaPoints, inflation_for
from agents.safety.status import Safety, SafetyWarning
from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, finite_array
from gym_taskexp.signals import Course
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import FeasibleSet

# Where even the backup takes some rigs outside, an input may add this share to their violation.
_TOLERATED = 0.02
# An input is to blame for a violation if it has this share of the largest effect on it.
_BLAME = 0.25
_MOST_SURPRISES = 5  # in an episode, before the model is called wrong


def guarded(
    policy: Policy, posterior: Posterior, runs: Sequence[Trajectory], seed: int, episode: int
) -> Policy:
    """`policy` within the limits of a task that has any. `runs` are those behind `posterior`."""
    if not posterior.task.is_guarded:
        return policy
    filtered = SafetyFilter(policy, posterior, runs, generator(seed, Stream.SAFETY, episode))
    if not (filtered.safety.is_promised or episode):
        warnings.warn(no_promise(posterior), SafetyWarning, stacklevel=4)
    return filtered


class SafetyFilter(ObservingPolicy, PlannedPolicy):
    """A policy for one episode. It has no backups without constraints, or without a model."""

    def __init__(
        self,
        policy: Policy,
        posterior: Posterior,
        runs: Sequence[Trajectory],
        rng: np.random.Generator,
    ) -> None:
        task = self._task = posterior.task
        self._policy = policy
        self._prepared_for: Array | None = None
        self._has_news = False
        self.safety = Safety(not task.has_constraints or is_promised(posterior))
        if not task.has_constraints:
            posterior = posterior.rough
        scales = model_scales(task, posterior.model)
        self._feasible_set = FeasibleSet(task, posterior.mean, scales.signals)
        start_small(self._feasible_set, posterior, runs)

        self._backups: Backups | None = None
        if task.has_constraints and has_model(posterior):
            self._sigma_points = SigmaPoints(posterior, scales, rng)
            # Each step, and each limited quantity, has its own share of the risk.
            chance = task.risk / (task.horizon * len(task.constraint_rows.quantity_names))
            inflation = inflation_for(posterior, self._sigma_points.pairs, chance)
            self._backups = Backups(self._feasible_set, self._sigma_points, inflation, rng)
        knows_limits = self._backups is not None or not task.has_constraints
        if knows_limits and isinstance(policy, RecedingHorizonPolicy):
            policy.constrain_to(self._feasible_set)

    def follow(self, course: Course) -> None:
        schedule = self._task.dynamics.schedule_along(course, 0, self._task.horizon + 1)
        self._has_news |= not np.array_equal(schedule, self._feasible_set.schedule)
        self._feasible_set.schedule = schedule
        if self._backups is not None:
            self._sigma_points.schedule = schedule
        if isinstance(self._policy, InformedPolicy):
            self._policy.follow(course)

    def prepare(self, outputs: Array, energy: float) -> None:
        self._last_input = self._task.limits.rest
        with self._sigma_points.supposing(outputs) if self._backups else contextlib.nullcontext():
            self._move_to(outputs, 0, energy)
        self._prepared_for = outputs
        if isinstance(self._policy, PlannedPolicy):
            self._policy.prepare(outputs, energy)

    def see(self, readings: Array, played: Sequence[Array]) -> None:
        self._last_input = played[-1] if played else self._task.limits.rest
        if played and isinstance(self._policy, RecedingHorizonPolicy):
            self._policy.record_applied(len(played) - 1, self._last_input)
        if self._backups is None:
            return
        self._sigma_points.see(readings, self._last_input if played else None)
        if self._sigma_points.surprises >= _MOST_SURPRISES and self.safety.is_promised:
            self.safety.is_promised = False
            _warn("the readings contradict the model, so nothing is promised: check it by `fit`")

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        task = self._task
        self._move_to(outputs, step, energy)
        action = self._policy(outputs, step, energy)
        requested = self._admitted(finite_array("the policy's input", action, (task.input_dim,)))
        if not task.has_constraints:
            return requested

        if self._is_outside():
            chosen = self._recovery_input()
        elif self._backups is None:
            chosen = self._admitted(within_input_constraints(self._feasible_set, requested))
        else:
            chosen = self._safe_input(self._backups, requested)
        if chosen is not requested and not np.allclose(chosen, requested):
            self.safety.changed.append(step)
        return chosen

    def _move_to(self, outputs: Array, step: int, energy: float) -> None:
        self._step = step
        self._energy = energy
        backups = self._backups
        if backups is None:
            self._feasible_set.step = step
            self._feasible_set.last_input[:] = self._last_input
            if self._task.has_constraints:  # with no model at all, the readings are the state
                self._feasible_set.state[:] = outputs
            return
        backups.move_to(step, energy)
        prepared_for = self._prepared_for
        self._prepared_for = None
        starts_elsewhere = prepared_for is not None and not np.array_equal(outputs, prepared_for)
        may_be_stale = starts_elsewhere or self._has_news
        self._has_news = False
        if not backups.family or (may_be_stale and not _is_safe(backups, backups.chosen)):
            backups.design()

    def _is_outside(self) -> bool:
        """Whether the estimate breaks a limit that this step's input comes too late for."""
        rows = self._task.constraint_rows
        point = self._feasible_set.point_with(self._last_input)
        quantities = rows.quantities(point, self._feasible_set.theta)[:, 0]
        is_outside = rows.limits.broken_by(quantities) & ~rows.quantity_reads_input
        if self._backups is None:
            is_outside &= ~np.isnan(quantities)
        for index in np.flatnonzero(is_outside)[:1]:
            name = rows.quantity_names[index]
            self._note_unsafe(f"{name} is at {quantities[index]:.4g}, out of bounds")
        return bool(is_outside.any())

    def _recovery_input(self) -> Array:
        if self._backups is None:
            return self._admitted(self._task.limits.rest)
        self._backups.improve()
        return self._admitted(self._backups.input())

    def _safe_input(self, backups: Backups, requested: Array) -> Array:
        """`requested`, or an input between it and the backup's."""
        path = backups.simulate(backups.chosen, requested[:, None])
        if not backups.violations(path).any():
            backups.set_margins(path)
            return requested

        values = self._feasible_set.constraint_values(path.quantities)
        violated = np.flatnonzero(values.max(axis=1) > 0)
        worst_rigs = np.unique([0, *values[violated].argmax(axis=1)])
        if _switch_backup(backups, requested, worst_rigs):
            return requested

        eased = self._eased(backups, requested, worst_rigs, violated)
        path = backups.simulate(backups.chosen, eased[:, None])
        backups.set_margins(path)
        violations = backups.violations(path)
        if not violations.any():
            return eased

        least = backups.improve()
        is_mean_lost = least[:, 0].any()
        if is_mean_lost or (least.any() and backups.exceeds_risk()):
            name = self._task.constraint_rows.quantity_names[least.sum(axis=1).argmax()]
            self._note_unsafe(f"{name} is inside its bounds, but no input keeps it so at this risk")
        is_no_worse = (violations.sum(axis=1) <= (1 + _TOLERATED) * least.sum(axis=1)).all()
        return eased if is_no_worse and not is_mean_lost else self._admitted(backups.input())

    def _eased(self, backups: Backups, requested: Array, rigs: Array, violated: Array) -> Array:
        """`requested`, with the inputs that are to blame moved towards the backup's.

        Each moves as far as a secant says that `rigs` need, for each `violated` constraint.
        """
        du = len(requested)
        fallback = self._admitted(backups.input())
        one_replaced = np.where(np.eye(du), fallback[:, None], requested[:, None])
        trials = np.column_stack([requested, fallback, one_replaced])
        first_inputs = trials.repeat(len(rigs), axis=1)
        path = backups.simulate(backups.chosen, first_inputs, np.tile(rigs, du + 2))
        values = self._feasible_set.constraint_values(path.quantities)[violated]
        worst = values.reshape(len(violated), du + 2, len(rigs)).max(axis=2)
        as_requested, all_replaced, each_replaced = np.hsplit(worst, [1, 2])

        reliefs = as_requested - each_replaced
        is_blamed = (reliefs > 0) & (reliefs >= _BLAME * reliefs.max(axis=1, keepdims=True))
        relief = np.sum(reliefs * is_blamed, axis=1, keepdims=True)
        relief = np.minimum(relief, as_requested - all_replaced)
        # A little more than the secant asks, since the constraints are not linear.
        secant_shares = 1.05 * as_requested / np.maximum(relief, 1e-300) + 0.01
        shares = np.where(relief > as_requested, secant_shares, 1.0)
        share_of_each = (shares * is_blamed).max(axis=0).clip(0, 1)
        return self._admitted(requested + share_of_each * (fallback - requested))

    def _note_unsafe(self, cause: str) -> None:
        if not self.safety.unsafe:
            _warn(f"at step {self._step}, {cause}: steering back as well as the model allows")
        self.safety.unsafe.append(self._step)

    def _admitted(self, action: Array) -> Array:
        admitted = np.where(np.isfinite(action), action, self._task.limits.rest)
        steps_after = self._task.horizon - self._step - 1
        limits = self._feasible_set.limit_table
        admit_after(admitted, self._last_input, limits, self._energy, steps_after)
        return admitted


def _is_safe(
    backups: Backups, backup: int, first_inputs: Array | None = None, rigs: Array | slice = ALL
) -> bool:
    return not backups.violations(backups.simulate(backup, first_inputs, rigs)).any()


def _switch_backup(backups: Backups, requested: Array, worst_rigs: Array) -> bool:
    """Change to the next harder or softer backup, if that makes `requested` safe."""
    first = requested[:, None]
    for other in (backups.chosen + 1, backups.chosen - 1):
        if not 0 <= other < len(backups.family):
            continue
        if _is_safe(backups, other, first, worst_rigs) and _is_safe(backups, other, first):
            backups.chosen = other
            return True
    return False


def _warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=2)
