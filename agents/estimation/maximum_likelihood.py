"""The peak of the filter's likelihood, and the Gaussian posterior around it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from agents.estimation.filtered_runs import (
    continued_prediction,
    filtered_predictions,
    per_run_values,
)
from agents.estimation.least_squares import LeastSquares
from agents.estimation.noise_levels import with_unbiased_noise
from agents.estimation.posterior import Posterior, Prediction
from agents.estimation.starts import STARTS, Search, descent_of, refined, search
from agents.estimation.thinning import steadied
from agents.estimation.troubles import remarks, troubles
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.information import covariates_of
from gym_taskexp.models.base import Model
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# The growth of the data after which a fit searches afresh, and after which plans need a new fit.
_SEARCH_GROWTH, _REFIT_GROWTH = 2.0, 1.2
_DRAWS = 32


class MaximumLikelihood(Posterior):
    """For any model. It fits when it is first asked, and the result depends on the updates alone.

    searched: the last posterior before this one that searched from several starts. A later one
        begins at its estimate.
    settled: the last one that is recent enough to plan with, if that is not this one.
    """

    def __init__(
        self,
        task: Task,
        runs: tuple[Trajectory, ...] = (),
        searched: MaximumLikelihood | None = None,
        settled: MaximumLikelihood | None = None,
    ) -> None:
        self.task, self.runs, self.count = task, runs, sum(map(len, runs))
        self._searched, self._may_hop = searched, True
        self._searches = searched is None or self.count >= _SEARCH_GROWTH * searched.count
        is_recent = settled is not None and self.count < _REFIT_GROWTH * settled.count
        self._settled = settled if is_recent and not self._searches else None

    @classmethod
    def from_prior(cls, task: Task) -> Self:
        return cls(task).updated(*task.prior.data)

    def updated(self, *runs: Trajectory) -> Self:
        if not (runs := tuple(run for run in runs if len(run))):
            return self
        searched = (self if self._searches else self._searched) if self.count else None
        return type(self)(self.task, self.runs + runs, searched, self._settled or self)

    def arrays(self) -> dict[str, Array]:
        """How many runs there were at each update that still matters, to refit from."""
        settled = len((self._settled or self).runs)
        marks, earlier = {len(self.runs), settled}, self._searched
        while earlier is not None:
            marks.add(len(earlier.runs))
            earlier = earlier._searched
        return {"updates": np.array(sorted(marks)), "settled": np.array(settled)}

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        posterior, every = self, (*self.runs, *(run for run in runs if len(run)))
        for mark in arrays["updates"]:
            posterior = posterior.updated(*every[len(posterior.runs) : mark])
            if mark <= arrays["settled"]:
                posterior._settled = None
        return posterior

    @cached_property
    def search(self) -> Search:
        dynamics, earlier = self.task.dynamics, self._searched
        if earlier is not None and not self._searches:
            known = earlier.search
            likelihood = known.likelihood.of(self.runs, earlier.mean)
            values = likelihood.values(earlier.model)
            own = likelihood.unknowns()[1]
            values[: len(earlier.runs), own] = known.best.values[:, own]
            found = refined(likelihood, values, self._hops)
            if found.best.cost < np.inf:
                return found
        first, count = dynamics.belief.mean, STARTS
        if self.estimates_matrix:  # least squares is biased, but in the right basin
            first, count = LeastSquares.from_runs(self.task, self.runs).mean, 1
        timings = (False, True) if dynamics.layout.holds_input else (False,)
        likelihoods = [Likelihood(dynamics, self.runs, first, timing) for timing in timings]
        before = None if earlier is None else earlier.model
        searches = [search(each, first, before, count) for each in likelihoods]
        best = min(searches, key=lambda found: found.best.cost / max(found.likelihood.readings, 1))
        return steadied(best, first)

    @cached_property
    def model(self) -> Model:
        return self.search.likelihood.model_at(self._values) if self.count else self._guess()

    @cached_property
    def covariates(self) -> Array:
        if not self.count:
            return covariates_of(self.task, self.model, ())
        return self.search.likelihood.covariates(self._values)

    @cached_property
    def _values(self) -> Array:
        return with_unbiased_noise(descent_of(self.search.likelihood), self.search.best)

    @cached_property
    def rough(self) -> Posterior:
        if self._settled is None:
            return self._without_hops() if self._hops else self
        settled, lagging = self._settled.rough, copy.copy(self)
        news = covariates_of(self.task, settled.model, self.runs[len(self._settled.runs) :])
        vars(lagging).update(model=settled.model, uncertainty=settled.uncertainty)
        vars(lagging).update(covariates=settled.covariates + news, _settled=None, _may_hop=False)
        return lagging

    @property
    def _hops(self) -> bool:
        """Whether this refit hops, because the starts of the last search disagreed."""
        if self._searched is None or self._searches or not self._may_hop:
            return False
        return 2 * self._searched.search.agreeing < self._searched.search.starts

    def _without_hops(self) -> MaximumLikelihood:
        twin = type(self)(self.task, self.runs, self._searched)
        twin._may_hop = False
        return twin

    def sample(self, rng: np.random.Generator) -> Array:
        """Within the bounds. What the data leave open varies by `Dynamics.spread`."""
        dynamics = self.task.dynamics
        draws = self.mean.ravel() + rng.standard_normal((_DRAWS, dynamics.size)) @ self._root.T
        outside = np.sum((draws < dynamics.low) | (draws > dynamics.high), axis=1)
        return draws[outside.argmin()].clip(dynamics.low, dynamics.high).reshape(dynamics.shape)

    @cached_property
    def _root(self) -> Array:
        spread = self.task.dynamics.spread
        values, vectors = np.linalg.eigh(self.covariates * np.outer(spread, spread))
        return np.asarray(spread[:, None] * vectors / np.sqrt(1 + values.clip(0)))

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        dynamics, model = self.task.dynamics, self.model
        if not self.count:
            return filtered_predictions(dynamics, model, runs, None, False)
        likelihood, values = self.search.likelihood, self._values.copy()
        is_shared = np.flatnonzero(~dynamics.per_run)
        values[:, is_shared] = self.mean.ravel()[is_shared]  # `moved_to` may have given another
        found = filtered_predictions(
            dynamics, model, runs, None if held_out else values, likelihood.reads_new_input
        )
        if held_out and found and runs[0].first_step:
            found[0] = continued_prediction(likelihood, model, values, runs[0]) or found[0]
        return found

    @cached_property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        return per_run_values(self.search.likelihood, self._values) if self.count else {}

    @property
    def errors(self) -> Array:
        errors, names = super().errors.ravel(), self.task.dynamics.parameter_names
        errors[self.task.dynamics.per_run] = np.inf
        for name, (_, each) in self.per_run.items():  # of their mean, were they to err together
            errors[names.index(name)] = each.mean()
        return errors.reshape(self.task.shape)

    @property
    def remarks(self) -> list[str]:
        return remarks(self.search, self.errors.ravel()) if self.count else []

    @cached_property
    def fit_warnings(self) -> list[str]:
        return troubles(self.search, self.errors.ravel(), self.covariates) if self.count else []

    def _guess(self) -> Model:
        """With no data, a noise that is not given is supposed small: designs need only ratios."""
        dynamics = self.task.dynamics
        guess, start = dynamics.belief.mean, dynamics.start_moments[0]
        noise, sensor = dynamics.known_noise, dynamics.known_sensor_noise
        if sensor is None:
            outputs = dynamics.measure(dynamics.full_states(start[:, None]), guess)[:, 0]
            sensor = 1e-4 * (1 + np.nan_to_num(outputs) ** 2)
        if noise is None:
            noise = 1e-4 * (1 + start**2) * (not sensor.all())
        return Model(guess, noise, sensor)


class NoisyRegression(MaximumLikelihood):
    """The posterior of a model with features whose sensors are noisy."""

    estimates_matrix = True
