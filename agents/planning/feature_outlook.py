"""Outlooks on a model with regressors, whose covariates are just Σ φ φᵀ."""

from __future__ import annotations

import numpy as np

from agents.planning.adjoint import ascend, plan_slope
from agents.planning.dead_time import DeadTime
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.goal import Goal
from agents.planning.objectives.noise import noise_offsets
from agents.planning.rollouts import make_problem, plan_values
from gym_taskexp.checks import Array
from gym_taskexp.compile import raise_pending
from gym_taskexp.control.structure import affine_features
from gym_taskexp.models.rollout import replay
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_SHARP_CANDIDATES = 64
_ROLLOUTS = 32


class FeatureOutlook(PlanObjective):
    """Σ φᵀ weights φ or, with no weights and no dead time, the task's cost negated."""

    needs_every_reading = False

    def needs_little_feedback(self) -> bool:
        return self.spends_all and affine_features(self.task) is not None

    def __init__(self, task: Task, model: Model, weights: Array | None, samples: int) -> None:
        self.task, self.spends_all = task, weights is not None
        self.candidates = _SHARP_CANDIDATES if samples > 1 else 0
        self._problem = make_problem(task, model, weights, noise_offsets(task, model, samples))
        self._dead_time = DeadTime(task, model.parameters.reshape(-1, 1))
        self._is_delayed = bool(self._dead_time.longest)

    def see(self, outputs: Array | None, played: Array) -> None:
        self._state = self.task.dynamics.start_moments[0] if outputs is None else outputs
        self._step = len(played)
        if self._is_delayed:
            self._dead_time.remember(played)

    def values(self, plans: Array) -> Array:
        acting = self._dead_time.acting(plans) if self._is_delayed else plans
        return plan_values(self._problem, self._state, self._step, acting)

    def gradient(self, plan: Array) -> Array:
        acting = self._dead_time.acting(plan)
        slopes = plan_slope(*self._problem[:4], self._state, self._step, acting)
        raise_pending()
        return self._dead_time.planned_slope(slopes, len(plan))

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        if self._is_delayed:
            return super().ascend(plan, energy, iterations, step_size)
        found: tuple[float, float] = ascend(
            *self._problem, self._state, self._step, plan, energy, iterations, step_size
        )
        raise_pending()
        return found


class FeatureGoalOutlook(FeatureOutlook):
    """A goal for a whole run with no feedback, at its mean covariates over noisy rollouts."""

    def __init__(
        self, task: Task, model: Model, goal: Goal, samples: int, rng: np.random.Generator
    ) -> None:
        super().__init__(task, model, goal.covariates, samples)
        self._model, self._goal = model, goal
        count = affordable(_ROLLOUTS, task.horizon * (task.state_dim + task.feature_dim))
        self._starts = task.dynamics.full_states(task.draw_starts(rng, count))
        self._noise = rng.standard_normal((task.horizon, task.state_dim, count))
        self._noise *= np.sqrt(model.noise_var)[:, None]

    def values(self, plans: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._value(plans[:, :, [k]]) for k in range(plans.shape[2])])

    def gradient(self, plan: Array) -> Array:
        weights = -self._goal.objective.gradient(self._total)
        self._problem = make_problem(self.task, self._model, weights, self._problem.offsets)
        return super().gradient(plan)

    ascend = PlanObjective.ascend

    def _value(self, plan: Array) -> float:
        task, count = self.task, self._starts.shape[1]
        states = replay(task.dynamics, self._model.parameters, self._starts, plan, self._noise)[0]
        points = np.hstack([states[:-1], self._dead_time.acting(plan).repeat(count, axis=2)])
        # A fit has no use for the steps whose input is from before the run.
        points = points[self._dead_time.longest :].swapaxes(0, 1).reshape(points.shape[1], -1)
        features = task.batch_features(points)
        self._total = self._goal.covariates + features @ features.T / count
        is_finite = np.abs(self._total).max() < 1e150
        return -self._goal.objective.value(self._total) if is_finite else -np.inf
