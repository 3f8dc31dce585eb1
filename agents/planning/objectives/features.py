"""Plan objectives on a regression, whose covariates are just Σ φ φᵀ."""

from __future__ import annotations

import functools

import numpy as np

from agents.planning.objectives.base import LARGEST_COVARIATE, PlanObjective
from agents.planning.objectives.delay_line import DelayLine
from agents.planning.objectives.feature_adjoint import AffineChecksum, ascend, plan_gradient
from agents.planning.objectives.feature_rollout import FeatureProblem, plan_values
from agents.planning.objectives.goal import Goal
from agents.planning.objectives.noise import noise_samples
from gym_taskexp.checks import Array, float_array
from gym_taskexp.compile import NO_FUNCTION, raise_pending
from gym_taskexp.control.structure import affine_features
from gym_taskexp.models.rollout import replay
from gym_taskexp.signals import Course
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_SHARP_CANDIDATES = 64
_ROLLOUTS = 32
_NOT_AFFINE = AffineChecksum(np.zeros(0), np.zeros(0), 0.0)


class FeatureObjective(PlanObjective):
    """Σ φᵀ weights φ or, with no weights and no dead time, the task's cost negated."""

    needs_every_reading = False

    def __init__(self, task: Task, model: Model, weights: Array | None, samples: int) -> None:
        self.task = task
        self.spends_all = weights is not None
        self.candidates = _SHARP_CANDIDATES if samples > 1 else 0
        self._model = model
        self._is_cost = weights is None
        self._matrices = _stacked_matrices(model, weights)
        self._noise_samples = noise_samples(task, model, samples)
        # A cost's own derivatives differ from step to step, so affine features would spare little.
        self._checksum = _NOT_AFFINE if self._is_cost else _affine_checksum(task)
        self._delay_line = DelayLine(task, model.parameters.reshape(-1, 1))
        self._schedule = task.dynamics.schedule

    def follow(self, course: Course) -> None:
        self._schedule = self.task.dynamics.schedule_along(course, 0, self.task.horizon)

    def see(self, outputs: Array | None, played: Array) -> None:
        self._state = self.task.dynamics.start_moments[0] if outputs is None else outputs
        self._step = len(played)
        self._delay_line.remember(played)

    def values(self, plans: Array) -> Array:
        return plan_values(self._problem_for(plans), self._delay_line.acting(plans))

    def gradient(self, plan: Array) -> Array:
        acting = np.ascontiguousarray(self._delay_line.acting(plan[:, :, :1]))
        gradients = plan_gradient(self._problem_for(plan), self._checksum, acting)
        raise_pending()
        return self._delay_line.plan_gradient(gradients, len(plan))

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        if self._delay_line.longest:
            return super().ascend(plan, energy, iterations, step_size)
        if plan.shape[2] != 1:
            raise ValueError(f"an ascent takes one plan, and got {plan.shape[2]}")
        problem = self._problem_for(plan)
        result: tuple[float, float] = ascend(
            problem, self._checksum, self.task.limits, plan, energy, iterations, step_size
        )
        raise_pending()
        return result

    def needs_little_feedback(self) -> bool:
        """Noise only shifts an affine system's path, so what an input teaches hardly depends on it.

        A cost, though, is mostly about the noise.
        """
        return len(self._checksum.mixture) > 0

    def _problem_for(self, plans: Array) -> FeatureProblem:
        """The kernels' arguments, once their shapes are known to fit."""
        task = self.task
        if plans.shape[1] != task.input_dim or self._state.shape != (task.state_dim,):
            raise ValueError(f"plans {plans.shape} from a state {self._state.shape} do not fit")
        return FeatureProblem(
            task.dynamics.compiled.handle,
            task.batch_cost.handle if self._is_cost else NO_FUNCTION,
            self._matrices,
            self._noise_samples,
            self._schedule,
            self._state,
            self._step,
        )


class FeatureGoalObjective(FeatureObjective):
    """A goal for a whole run with no feedback, at its mean covariates over noisy rollouts.

    The gradient is that of Σ φᵀ M φ along the mean path, with M = −∇Φ at those covariates. A run
    that is fixed in advance hears no news, so this one is along the usual course.
    """

    def __init__(
        self, task: Task, model: Model, goal: Goal, samples: int, rng: np.random.Generator
    ) -> None:
        super().__init__(task, model, goal.covariates, samples)
        self._goal = goal
        count = affordable(_ROLLOUTS, task.horizon * (task.state_dim + task.feature_dim))
        self._starts = task.dynamics.full_states(task.draw_starts(rng, count))
        self._noise = rng.standard_normal((task.horizon, task.state_dim, count))
        self._noise *= np.sqrt(model.noise_var)[:, None]
        self._last_covariates = goal.covariates

    def values(self, plans: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([self._value(plans[:, :, [k]]) for k in range(plans.shape[2])])

    def gradient(self, plan: Array) -> Array:
        covariates = self._last_covariates
        gradient = self._goal.objective.gradient(covariates)
        weights = -float_array("the objective's gradient", gradient, covariates.shape)
        self._matrices = _stacked_matrices(self._model, weights)
        return super().gradient(plan)

    # Not the compiled ascent, which knows only a fixed M.
    ascend = PlanObjective.ascend

    def _value(self, plan: Array) -> float:
        self._last_covariates = self._goal.covariates + self._mean_covariates(plan)
        if not np.abs(self._last_covariates).max() < LARGEST_COVARIATE:
            return -np.inf
        return -self._goal.objective.value(self._last_covariates)

    def _mean_covariates(self, plan: Array) -> Array:
        dynamics = self.task.dynamics
        count = self._starts.shape[1]
        states = replay(dynamics, self._model.parameters, self._starts, plan, self._noise).states
        inputs = self._delay_line.acting(plan).repeat(count, axis=2)
        # A fit has no use for the steps whose input is from before the run.
        first = self._delay_line.longest
        signals = self.task.course.window(0, len(inputs))
        points = dynamics.layout.function_arguments(
            states[first:-1].swapaxes(0, 1), inputs[first:].swapaxes(0, 1), signals[first:]
        )
        features = self.task.batch_features(points.reshape(len(points), -1))
        return features @ features.T / count


def _stacked_matrices(model: Model, weights: Array | None) -> Array:
    """[Aᵀ | M], where M is `weights` made symmetric, and scaled so that it cannot overflow."""
    if weights is None:
        return np.ascontiguousarray(model.matrix.T)
    features = model.matrix.shape[1]
    if weights.shape != (features, features):
        raise ValueError(f"weights {weights.shape} do not fit {features} features")
    largest = np.abs(weights).max()
    scaled = (weights + weights.T) / (2 * largest if largest > 0 else 1.0)
    return np.ascontiguousarray(np.hstack([model.matrix.T, scaled]))


@functools.lru_cache(maxsize=8)
def _affine_checksum(task: Task) -> AffineChecksum:
    lift = affine_features(task)  # T, with φ = T [x, 1, u]
    if lift is None:
        return _NOT_AFFINE
    # Unequal weights, so that the errors of two features do not cancel.
    mixture = np.random.default_rng(0).uniform(1, 2, len(lift))
    mixed = mixture @ lift
    return AffineChecksum(mixture, np.delete(mixed, task.state_dim), float(mixed[task.state_dim]))
