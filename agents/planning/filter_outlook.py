"""Outlooks on any model, through its filter."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from agents.planning.forecast import Forecast
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.goal import Goal
from agents.planning.objectives.model_scales import model_scales
from agents.planning.objectives.noise import noise_offsets
from gym_taskexp.checks import Array
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_DRAWS = 4
_SHARP_CANDIDATES = 32
# With no prior, a design supposes this share of the precision that `Dynamics.spread` stands for, so
# that it does not chase a parameter which has barely shown and barely matters.
_HUNCH = 0.1
# No lane for a direction with this share of the largest one's part in the objective, or its weight.
_SLIGHT, _NOTHING = 3e-3, 1e-9
# The plan stands until a state is off it by this share of that state's range along it.
_ASTRAY = 0.02


class FilterOutlook(PlanObjective):
    """Keeps a `Forecast` for each θ that it plans for. The first says where the rig is."""

    opens_with_search = True
    forecasts: list[Forecast]
    _expected: Array | None = None

    def __init__(self, task: Task, model: Model, samples: int) -> None:
        self.task, self._sizes = task, model_scales(task, model)
        self._offsets = noise_offsets(task, model, samples)
        if samples > 1:
            self.is_rough, self.candidates = True, _SHARP_CANDIDATES

    def see(self, outputs: Array | None, played: Array) -> None:
        self._step = len(played)
        with np.errstate(all="ignore"):
            for forecast in self.forecasts:
                forecast.see(outputs, played)

    def values(self, plans: Array) -> Array:
        count = affordable(plans.shape[2], self.forecasts[0].numbers_for(len(plans)))
        with np.errstate(all="ignore"):
            parts = [
                self._values(plans[:, :, k : k + count]) for k in range(0, plans.shape[2], count)
            ]
        found = np.concatenate(parts)
        return np.where(np.isfinite(found), found, -np.inf)

    @abstractmethod
    def _values(self, plans: Array) -> Array: ...

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        value, step_size = super().ascend(plan, energy, iterations, step_size)
        self._expected, self._planned_at = None, self._step
        if value > -np.inf and self._step + len(plan) == self.task.horizon:
            self._expected = self.forecasts[0].path_of(plan).copy()
            self._leeway = _ASTRAY * np.ptp(self._expected, axis=0)
        return value, step_size

    def is_plan_current(self) -> bool:
        if self._expected is None:
            return False
        gaps = self.forecasts[0].state - self._expected[self._step - self._planned_at]
        return bool((np.abs(gaps) <= self._leeway).all())


class RewardOutlook(FilterOutlook):
    """tr(weights · F), for the episode's Fisher information F: a lane for each eigenvector."""

    def __init__(
        self, task: Task, model: Model, weights: Array, samples: int, goal: Goal | None = None
    ) -> None:
        super().__init__(task, model, samples)
        shared = _shared(task)
        block, directions = np.ix_(shared, shared), np.eye(task.dynamics.size)[:, shared]
        weights, least = ((weights + weights.T) / 2)[block], _NOTHING
        if goal is None:
            own = np.abs(np.diag(weights))
            axes = np.diag(np.where(own > 0, np.sqrt(own), self._sizes.parameters[shared]))
        else:  # in standard errors, where each eigenvalue is a direction's share of the objective
            precision = np.diag(task.belief.precision.ravel()) + _known(task, goal)
            axes, least = _error_axes(precision[block], self._sizes.parameters[shared]), _SLIGHT
        inverse = np.linalg.inv(axes)
        values, vectors = np.linalg.eigh(inverse @ weights @ inverse.T)
        kept = np.abs(values) > least * np.abs(values).max(initial=0.0)
        self._weights, directions = values[kept], directions @ axes @ vectors[:, kept]
        self.forecasts = [Forecast(task, model, self._sizes, directions, self._offsets)]

    def gradient(self, plan: Array) -> Array:
        return self.forecasts[0].slope(np.diag(self._weights))

    def _values(self, plans: Array) -> Array:
        return np.asarray(self.forecasts[0].information(plans).diagonal(0, 1, 2) @ self._weights)


class GoalOutlook(FilterOutlook):
    """The goal's objective itself, negated, and summed over its draws if it has any."""

    def __init__(
        self, task: Task, model: Model, goal: Goal, samples: int, rng: np.random.Generator
    ) -> None:
        super().__init__(task, model, samples)
        shared, self._objective, self._known = _shared(task), goal.objective, _known(task, goal)
        self._block = np.ix_(shared, shared)
        draws = [goal.draw(rng) for _ in range(_DRAWS)] if goal.draw else []
        given = self._sizes, np.eye(task.dynamics.size)[:, shared], self._offsets
        self.forecasts = [
            Forecast(task, model._replace(parameters=theta), *given)
            for theta in (model.parameters, *draws)
        ]
        self._shares = np.ones(1)

    def drop_draws(self) -> None:
        self.forecasts, self._shares = self.forecasts[:1], np.ones(1)

    def gradient(self, plan: Array) -> Array:
        slope = np.zeros_like(plan)
        for share, forecast, total in zip(self._shares, self.forecasts, self._totals, strict=True):
            slope -= share * forecast.slope(self._objective.gradient(total[-1])[self._block])
        return slope

    def _values(self, plans: Array) -> Array:
        totals = np.tile(self._known, (len(self.forecasts), plans.shape[2], 1, 1))
        for forecast, total in zip(self.forecasts, totals, strict=True):
            total[:, *self._block] += forecast.information(plans)
        value = self._objective.value
        table = np.array(
            [[value(t) if abs(t).max() < 1e150 else np.inf for t in row] for row in totals]
        )
        kept = self._balance(table) if len(table) > len(self._shares) else slice(None)
        self._totals = totals[kept]
        return np.asarray(-self._shares @ table[kept])

    def _balance(self, table: Array) -> Array:
        """Weigh each draw by how much the first plans differ under it, so that none dominates.

        Returns the draws to keep: not those under which most of these plans diverge.
        """
        gaps = np.median(table, axis=1) - table.min(axis=1)
        kept = np.flatnonzero((gaps > 0) & (gaps < np.inf))
        if not len(kept):
            kept, gaps = np.zeros(1, dtype=int), np.ones(1)
        self.forecasts, self._shares = [self.forecasts[k] for k in kept], 1 / gaps[kept]
        return kept


def _known(task: Task, goal: Goal) -> Array:
    dynamics = task.dynamics
    is_hunch = _shared(task) & dynamics.has_guess & (dynamics.belief.precision.ravel() == 0)
    return goal.covariates + np.diag(_HUNCH / np.where(is_hunch, dynamics.spread, np.inf) ** 2)


def _error_axes(precision: Array, units: Array) -> Array:
    """Columns of one standard error each. Where nothing is known, they are just very long."""
    scale = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), units**-2))
    values, vectors = np.linalg.eigh(precision / np.outer(scale, scale))
    return np.asarray(vectors / scale[:, None] / np.sqrt(values.clip(1e-8)))


def _shared(task: Task) -> Array:
    """The parameters that a run can teach something lasting about."""
    return np.asarray(task.dynamics.belief.free.ravel() & ~task.dynamics.per_run)
