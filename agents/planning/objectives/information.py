"""Plan objectives on the Fisher information F of an episode, for any model."""

from __future__ import annotations

import numpy as np

from agents.planning.objectives.base import LARGEST_COVARIATE
from agents.planning.objectives.filtered import FilteredObjective
from agents.planning.objectives.goal import Goal
from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import symmetrised
from gym_taskexp.task import Model, Task

_DRAWS = 4
# With no prior, a design supposes this share of the precision that `Dynamics.spread` stands for, so
# that it does not chase a parameter which has barely shown and barely matters.
_DEFAULT_PRIOR_SHARE = 0.1
# A direction is dropped if it has less than this share of the largest one's part in the goal or,
# where there is no goal, of its weight.
_LEAST_GOAL_SHARE = 3e-3
_LEAST_WEIGHT_SHARE = 1e-9
_LEAST_PRECISION = 1e-8  # of a direction, once each parameter's own is 1


class FisherTraceObjective(FilteredObjective):
    """tr(weights · F). It needs only one perturbation for each eigenvector that matters."""

    def __init__(
        self, task: Task, model: Model, weights: Array, samples: int, goal: Goal | None = None
    ) -> None:
        super().__init__(task, model, samples)
        shared = _shared_parameters(task)
        block = np.ix_(shared, shared)
        units = self._scales.parameters[shared]
        weights = symmetrised(weights)[block]
        if goal is None:
            sizes = np.sqrt(np.abs(np.diag(weights)))
            axes = np.diag(np.where(sizes > 0, sizes, units))
            least_share = _LEAST_WEIGHT_SHARE
        else:  # in standard errors, each eigenvalue is its direction's part in the goal
            precision = np.diag(task.belief.precision.ravel()) + _covariates_so_far(task, goal)
            axes = _standard_error_axes(precision[block], units)
            least_share = _LEAST_GOAL_SHARE
        to_axes = np.linalg.inv(axes)
        eigenvalues, eigenvectors = np.linalg.eigh(to_axes @ weights @ to_axes.T)
        matters = np.abs(eigenvalues) > least_share * np.abs(eigenvalues).max(initial=0.0)
        self._eigenvalues = eigenvalues[matters]
        directions = np.eye(task.dynamics.size)[:, shared] @ axes @ eigenvectors[:, matters]
        self.forecasts = [self._new_forecast(model, directions)]

    def gradient(self, plan: Array) -> Array:
        return self.forecasts[0].information_gradient(np.diag(self._eigenvalues))

    def _raw_values(self, plans: Array) -> Array:
        information = self.forecasts[0].information(plans)
        return np.asarray(information.diagonal(axis1=1, axis2=2) @ self._eigenvalues)


class FisherGoalObjective(FilteredObjective):
    """−Φ(covariates so far + F), for a goal's criterion Φ. It is summed over any draws of θ."""

    def __init__(
        self, task: Task, model: Model, goal: Goal, samples: int, rng: np.random.Generator
    ) -> None:
        super().__init__(task, model, samples)
        shared = _shared_parameters(task)
        self._block = np.ix_(shared, shared)
        self._criterion = goal.objective
        self._covariates = _covariates_so_far(task, goal)
        models = [model]
        if goal.draw:
            models += [model._replace(parameters=goal.draw(rng)) for _ in range(_DRAWS)]
        directions = np.eye(task.dynamics.size)[:, shared]
        self.forecasts = [self._new_forecast(each, directions) for each in models]
        # With draws, the first plans that are valued set these.
        self._draw_weights = None if goal.draw else np.ones(1)

    def drop_draws(self) -> None:
        self.forecasts = self.forecasts[:1]
        self._draw_weights = np.ones(1)

    def gradient(self, plan: Array) -> Array:
        assert self._draw_weights is not None
        gradient = np.zeros_like(plan)
        for weight, forecast, covariates in zip(
            self._draw_weights, self.forecasts, self._last_covariates, strict=True
        ):
            criterion_gradient = self._criterion.gradient(covariates)[self._block]
            gradient -= weight * forecast.information_gradient(criterion_gradient)
        return gradient

    def _raw_values(self, plans: Array) -> Array:
        covariates = np.tile(self._covariates, (len(self.forecasts), plans.shape[2], 1, 1))
        losses = np.empty(covariates.shape[:2])
        for draw, forecast in enumerate(self.forecasts):
            covariates[draw][:, *self._block] += forecast.information(plans)
            losses[draw] = [self._loss(total) for total in covariates[draw]]
        if self._draw_weights is None:
            draws, self._draw_weights = _balanced_draws(losses)
            self.forecasts = [self.forecasts[draw] for draw in draws]
            covariates = covariates[draws]
            losses = losses[draws]
        self._last_covariates = covariates[:, -1].copy()
        return np.asarray(-self._draw_weights @ losses)

    def _loss(self, covariates: Array) -> float:
        if not np.abs(covariates).max() < LARGEST_COVARIATE:
            return np.inf
        return self._criterion.value(covariates)


def _balanced_draws(losses: Array) -> tuple[Array, Array]:
    """The draws to keep and their weights, from the `losses` (draws × plans) of some plans.

    Each is weighed by how much the plans differ under it, so that none dominates. One under which
    most plans diverge is dropped.
    """
    spreads = np.median(losses, axis=1) - losses.min(axis=1)
    draws = np.flatnonzero((spreads > 0) & (spreads < np.inf))
    if not len(draws):
        return np.zeros(1, dtype=int), np.ones(1)
    return draws, 1 / spreads[draws]


def _covariates_so_far(task: Task, goal: Goal) -> Array:
    """The goal's, and a weak prior for each parameter that has a guess but no prior."""
    dynamics = task.dynamics
    has_no_prior = dynamics.belief.precision.ravel() == 0
    gets_default = _shared_parameters(task) & dynamics.has_guess & has_no_prior
    spread = np.where(gets_default, dynamics.spread, np.inf)
    return goal.covariates + np.diag(_DEFAULT_PRIOR_SHARE / spread**2)


def _standard_error_axes(precision: Array, units: Array) -> Array:
    """Columns of one standard error each. Where nothing is known, they are just very long."""
    scale = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), units**-2))
    eigenvalues, eigenvectors = np.linalg.eigh(precision / np.outer(scale, scale))
    return np.asarray(eigenvectors / scale[:, None] / np.sqrt(eigenvalues.clip(_LEAST_PRECISION)))


def _shared_parameters(task: Task) -> Array:
    """Whether a run can teach something lasting about each parameter."""
    return np.asarray(task.dynamics.belief.free.ravel() & ~task.dynamics.per_run)
