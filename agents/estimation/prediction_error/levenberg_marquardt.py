"""Minimises the negative log-posterior within the bounds, by the Levenberg-Marquardt method.

With g the gradient and F the Fisher information, each step s solves

    minimise   gᵀ s + ½ sᵀ (F + λ diag F) s      within the limits of `coordinates`

The damping λ falls while the cost does what this quadratic predicts, and rises when it does not.
Each run's nuisance parameters are eliminated first, so a step's time is linear in the runs.
"""

from __future__ import annotations

import collections
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.bounded_newton import bounded_newton_step
from agents.estimation.prediction_error.coordinates import StepCoordinates
from agents.estimation.prediction_error.objective import Evaluation, NegativeLogPosterior
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import Elimination, diagonal, schur_complement, transposed

# Tolerances on the cost, in nats. They leave an estimate within about 0.14 and 0.014 standard
# errors of its optimum, since moving z standard errors from there costs z²/2.
ROUGH_TOLERANCE = 1e-2
FINE_TOLERANCE = 1e-4

_MOST_STEPS = 200
_PATIENCE = 10  # steps, which together must gain the tolerance
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-8  # about the relative error of the information, which is from differences
_LEAST_DAMPING_AFTER_REJECTION = 1e-5
# Of the actual reduction to the predicted one.
_GOOD_RATIO = 0.6
_POOR_RATIO = 0.25
_NEGLIGIBLE = 1e-6  # of the tolerance: a step that predicts less is not even tried
_RIDGE = 1e-9  # stills a value that has no effect, whose derivatives are only rounding
_IDLE_INFORMATION = 1e-5


class ProposedStep(NamedTuple):
    values: Array
    predicted_reduction: float


class StepVerdict(NamedTuple):
    is_accepted: bool
    is_poor: bool
    next_damping: float


def judge_step(actual_reduction: float, predicted_reduction: float, damping: float) -> StepVerdict:
    """Accept any step that lowers the cost, and set the damping by how well that was predicted."""
    ratio = actual_reduction / predicted_reduction
    if ratio > _GOOD_RATIO:
        next_damping = max(0.1 * damping, _LEAST_DAMPING)
    elif ratio > _POOR_RATIO:
        next_damping = damping
    elif ratio > 0:
        next_damping = 4 * damping
    else:
        next_damping = max(10 * damping, _LEAST_DAMPING_AFTER_REJECTION)
    return StepVerdict(ratio > 0, ratio <= _POOR_RATIO, next_damping)


class LevenbergMarquardt:
    def __init__(self, objective: NegativeLogPosterior) -> None:
        self.objective = objective
        self._coordinates = StepCoordinates(objective.likelihood)
        self._is_variance = objective.likelihood.layout.is_variance(objective.shared)

    def minimise(
        self,
        start: Array | Evaluation,
        tolerance: float,
        should_stop: Callable[[Evaluation, ProposedStep], bool] | None = None,
    ) -> Evaluation:
        """Descend until a step predicts less than `tolerance`, or `should_stop` before it."""
        if isinstance(start, Evaluation):
            current = replace(start, is_converged=False)
        else:
            current = self.objective.evaluate(start)
        if not current.cost < np.inf:
            return current
        damping = _FIRST_DAMPING
        needs_damping = False
        recent_costs = collections.deque([np.inf], maxlen=_PATIENCE)
        for _ in range(_MOST_STEPS):
            step = self.propose(current, damping)
            is_short = step.predicted_reduction < tolerance
            if is_short and not needs_damping and damping > _LEAST_DAMPING:
                damping = _LEAST_DAMPING  # it may be only the damping that holds the step back
                step = self.propose(current, damping)
            if should_stop is not None and should_stop(current, step):
                break
            predicted_reduction = step.predicted_reduction
            trial = current
            if predicted_reduction > _NEGLIGIBLE * tolerance:
                trial = self.objective.evaluate(step.values)
            actual_reduction = current.cost - trial.cost

            recent_costs.append(current.cost)
            # A curved valley that the data leave open would be followed for ever.
            is_crawling = recent_costs[0] - current.cost < tolerance
            if is_crawling or not predicted_reduction >= tolerance:
                return replace(trial if actual_reduction > 0 else current, is_converged=True)

            verdict = judge_step(actual_reduction, predicted_reduction, damping)
            damping = verdict.next_damping
            is_nearly_done = predicted_reduction < 10 * tolerance
            needs_damping = verdict.is_poor or (needs_damping and is_nearly_done)
            if verdict.is_accepted:
                current = trial
        return current

    def propose(self, current: Evaluation, damping: float) -> ProposedStep:
        """The step that minimises the damped quadratic."""
        shared = self.objective.shared
        nuisance = self.objective.nuisance
        units = self.objective.likelihood.units(current.values)
        down, up = self._coordinates.step_limits(current.values, units)
        # A nuisance parameter is held while its gradient pushes it against a bound.
        is_free = np.where(
            current.nuisance_gradient > 0, down[:, nuisance] < 0, up[:, nuisance] > 0
        )
        reduced, gain = _eliminate_nuisance(current, is_free, damping)

        information = diagonal(current.information.shared)
        hessian = reduced[:-1, :-1] + np.diag(damping * information + _RIDGE)
        gradient = reduced[:-1, -1]
        # A variance with next to no effect may not shrink, or its gradient would be only rounding.
        is_idle = self._is_variance & (information < _IDLE_INFORMATION)
        low = np.where(is_idle, 0.0, down[0, shared])
        step = bounded_newton_step(hessian, gradient, low, up[0, shared])

        steps = np.zeros_like(current.values)
        steps[:, shared] = step
        nuisance_steps = -gain @ np.append(step, 1.0)
        steps[:, nuisance] = nuisance_steps.clip(down[:, nuisance], up[:, nuisance])
        nuisance_reduction = -reduced[-1, -1] / 2
        shared_reduction = -step @ (gradient + hessian @ step / 2)
        values = self._coordinates.moved(current.values, steps, units)
        return ProposedStep(values, float(nuisance_reduction + shared_reduction))


def _eliminate_nuisance(current: Evaluation, is_free: Array, damping: float) -> Elimination:
    """The quadratic in the shared step s, once the free nuisance parameters take their best step.

    The gradient rides along as a last row and column: the quadratic is ½ [s, 1]ᵀ Q [s, 1]. The
    complement is then the reduced Q, and the nuisance parameters' step is −gain [s, 1].
    """
    information = current.information
    size = len(current.gradient) + 1
    shared = np.zeros((size, size))
    shared[:-1, :-1] = information.shared
    shared[:-1, -1] = shared[-1, :-1] = current.gradient
    mask = is_free[:, :, None]
    cross = np.concatenate([information.cross, current.nuisance_gradient[:, :, None]], axis=2)
    nuisance = information.nuisance * mask * transposed(mask)
    return schur_complement(shared, cross * mask, nuisance, damping)
