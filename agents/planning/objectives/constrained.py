"""A plan objective that only considers the plans in a feasible set."""

from __future__ import annotations

import math

import numpy as np

from agents.planning.objectives.base import PlanObjective
from gym_taskexp.checks import Array
from gym_taskexp.signals import Course
from gym_taskexp.trajopt.feasible_set import VIOLATION_TOLERANCE, CheckedTrajectory, FeasibleSet
from gym_taskexp.trajopt.projected_gradient import StepRule, maximise
from gym_taskexp.trajopt.tracking import NominalTrajectory

_REPLANS = 25  # in an episode
# Each try costs a projection, so in mid-episode there is time for only one.
_OPENING_RULE = StepRule(tries=3, least=0.02, most=4.0)
_MID_EPISODE_RULE = _OPENING_RULE._replace(tries=1)


class ConstrainedObjective(PlanObjective):
    """`inner` within a `feasible_set`. Until it is given one, it is just `inner`."""

    opens_with_search = True

    def __init__(self, inner: PlanObjective, feasible_set: FeasibleSet | None = None) -> None:
        self.inner = inner
        self.feasible_set = feasible_set
        self.task = inner.task
        self.spends_all = inner.spends_all
        self.is_rough = inner.is_rough
        self.candidates = inner.candidates if inner.is_rough else 0
        self._step = 0
        self._next_replan = 0
        self._deferred_direction: Array | None = None

    def follow(self, course: Course) -> None:
        self.inner.follow(course)
        self._next_replan = 0

    def see(self, outputs: Array | None, played: Array) -> None:
        self._step = len(played)
        if self._step == 1 and self.feasible_set is not None:
            self.inner.drop_draws()
        self.inner.see(outputs, played)

    def values(self, plans: Array) -> Array:
        """Plans are first cut to `max_change`, in place. Those that violate more than most lose."""
        if self.feasible_set is None:
            return self.inner.values(plans)
        if self.task.has_max_change:
            _limit_changes(plans, self.feasible_set.last_input, self.task.changes)
        violations = self.feasible_set.violations(plans)
        is_allowed = violations <= violations.min() + VIOLATION_TOLERANCE
        return np.where(is_allowed, self.inner.values(plans), -np.inf)

    def gradient(self, plan: Array) -> Array:
        return self.inner.gradient(plan)

    def make_feasible(self, plans: Array, energy: float) -> None:
        super().make_feasible(plans, energy)
        if self.feasible_set is None:
            return
        energy = _less_reserve(self.feasible_set, energy)
        guess = self.feasible_set.at_rest(len(plans))
        for k in range(plans.shape[2]):
            solution = self.feasible_set.project(plans[:, :, k], energy, guess)
            plans[:, :, k] = solution.trajectory.inputs

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        """A lone iteration in mid-episode is spread over two steps, so that each answers quickly.

        The first takes the gradient, and the second moves along it.
        """
        if self.feasible_set is None:
            return self.inner.ascend(plan, energy, iterations, step_size)
        energy = _less_reserve(self.feasible_set, energy)
        ascent = _Ascent(self.inner, self.feasible_set, plan, energy, self._deferred_direction)
        value = ascent.start_value
        self._deferred_direction = None
        if self._step and iterations == 1 and ascent.given_direction is None:
            direction = ascent.direction(plan) if value > -np.inf else None
            if direction is not None:
                self._deferred_direction = np.roll(direction, -1, axis=0)
        else:
            usual_energy = len(plan) * np.sum(self.feasible_set.input_sizes**2)
            value, step_size = maximise(
                _Ascent.projected_value,
                _Ascent.gradient_at,
                context=ascent,
                plan=plan,
                value=value,
                radius=math.sqrt(min(energy, usual_energy)),
                iterations=iterations,
                step_size=step_size,
                rule=_MID_EPISODE_RULE if self._step else _OPENING_RULE,
            )
        self._next_replan = self._step
        if self._deferred_direction is None:
            self._next_replan += min(math.ceil(self.task.horizon / _REPLANS) - 1, len(plan) // 2)
        return value, step_size

    def is_plan_current(self) -> bool:
        if self.feasible_set is None:
            return self.inner.is_plan_current()
        return self._step < self._next_replan


class _Ascent:
    """The context of one ascent. It begins by moving `plan` into the feasible set, in place."""

    def __init__(
        self,
        objective: PlanObjective,
        feasible_set: FeasibleSet,
        plan: Array,
        energy: float,
        given_direction: Array | None,
    ) -> None:
        self._objective = objective
        self._feasible_set = feasible_set
        self._energy = energy
        self.given_direction = given_direction
        start = _repaired(feasible_set, plan[:, :, 0], energy)
        self._allowed_violation = max(start.violation, 0) + VIOLATION_TOLERANCE
        # Projections are linearised along the plan that was accepted last.
        self._accepted: NominalTrajectory = start.trajectory
        self._valued_last = start.trajectory
        plan[:, :, 0] = start.trajectory.inputs
        self.start_value = float(objective.values(plan)[0])

    def projected_value(self, trial: Array) -> float:
        solution = self._feasible_set.project(trial[:, :, 0], self._energy, self._accepted)
        if not solution.violation <= self._allowed_violation:
            return -np.inf
        self._valued_last = solution.trajectory
        trial[:, :, 0] = solution.trajectory.inputs
        return float(self._objective.values(trial)[0])

    def gradient_at(self, plan: Array, out: Array) -> float:
        self._accepted = self._valued_last
        direction = self.direction(plan) if self.given_direction is None else self.given_direction
        self.given_direction = None
        if direction is None:
            return 0.0
        out[:] = direction[: len(plan)]
        return 1.0

    def direction(self, plan: Array) -> Array | None:
        """The gradient at the plan that was valued last, at unit length, if it has one."""
        with np.errstate(all="ignore"):
            gradient = self._objective.gradient(plan)
            length = float(np.linalg.norm(gradient))
        return gradient / length if 0 < length < np.inf else None


def _repaired(feasible_set: FeasibleSet, inputs: Array, energy: float) -> CheckedTrajectory:
    """`inputs` as a trajectory, projected if the rig or the model has made them infeasible."""
    resting = feasible_set.at_rest(len(inputs))
    solution = feasible_set.simulate(resting._replace(inputs=inputs), energy)
    trajectory, violation = solution
    if violation <= VIOLATION_TOLERANCE and np.allclose(trajectory.inputs, inputs):
        return solution
    return feasible_set.project(inputs, energy, trajectory if violation < 1 else resting)


def _limit_changes(plans: Array, last_input: Array, changes: Array) -> None:
    previous = last_input[:, None]
    for inputs in plans:
        inputs.clip(previous - changes[:, None], previous + changes[:, None], out=inputs)
        previous = inputs


def _less_reserve(feasible_set: FeasibleSet, energy: float) -> float:
    return max(energy - feasible_set.energy_reserve, energy / 2)
