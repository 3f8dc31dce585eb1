"""The Gaussian posterior around the peak of the filter's likelihood, and when it is refitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from agents.estimation.least_squares import LeastSquares
from agents.estimation.posterior import Effort, Posterior, Prediction
from agents.estimation.prediction_error.fit_warnings import fit_warnings, remarks
from agents.estimation.prediction_error.fitting import (
    FilterFit,
    fit_afresh,
    fit_as_well_as,
    refit,
    trial_fit,
)
from agents.estimation.prediction_error.output_error import OutputErrorFit, output_error_fit
from agents.estimation.prediction_error.per_run import per_run_estimates
from agents.estimation.prediction_error.predictions import (
    predict_continuation,
    predict_held_out,
    predict_runs,
)
from agents.estimation.prediction_error.start_points import STARTS
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.information import covariates_of
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import covariance_root, positive_part, solve_damped
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# Once the data have grown by these factors, a fit searches afresh, and plans need a new fit.
_SEARCH_GROWTH = 2.0
_REFIT_GROWTH = 1.2
_TRIES_WITHIN_BOUNDS = 32
_ROUNDING = 1e-14
_SUPPOSED_NOISE = 1e-4  # of a signal's squared size


class MaximumLikelihood(Posterior):
    """The posterior of any model. It fits when first asked, and depends on its updates alone.

    Args:
        task: The task.
        runs: All the data.
        last_search: The last posterior before this one that searched from several starts. This
            one begins at its estimate.
        last_planned: The last posterior before this one that was fitted for planning.
        may_hop: Whether a refit may spend time on basin hopping.
    """

    _output_error: OutputErrorFit | None = None

    def __init__(
        self,
        task: Task,
        runs: tuple[Trajectory, ...] = (),
        last_search: MaximumLikelihood | None = None,
        last_planned: MaximumLikelihood | None = None,
        may_hop: bool = True,
    ) -> None:
        self.task = task
        self.runs = runs
        self.count = sum(map(len, runs))
        self._last_search = last_search
        self._may_hop = may_hop
        self._searches = last_search is None or self.count >= _SEARCH_GROWTH * last_search.count
        # The earlier posterior whose fit still serves for planning, if there is one.
        self._stand_in = None
        if last_planned is not None and not self._searches:
            is_recent = self.count < _REFIT_GROWTH * last_planned.count
            self._stand_in = last_planned if is_recent else None

    @classmethod
    def from_prior(cls, task: Task) -> Self:
        return cls(task).updated(*task.prior.data)

    def updated(self, *runs: Trajectory) -> Self:
        runs = tuple(run for run in runs if len(run))
        if not runs:
            return self
        last_search = self if self._searches and self.count else self._last_search
        return type(self)(self.task, self.runs + runs, last_search, self._stand_in or self)

    def updated_near(
        self, known: Posterior, runs: Sequence[Trajectory], effort: Effort = Effort.TRIAL
    ) -> Self:
        posterior = self.updated(*runs)
        if posterior is self or not (isinstance(known, MaximumLikelihood) and known.count):
            return posterior
        holds_noise = effort is Effort.AT_KNOWN_NOISE
        runs_free = effort is Effort.FULL and known._output_error is not None
        trial = trial_fit(known.fit, self.task.dynamics, posterior.runs, holds_noise)
        if trial is not None and effort is Effort.FULL:
            guess, starts = posterior._guess_and_starts()
            posterior.fit = fit_as_well_as(trial, guess, starts, corrects_noise=not runs_free)
        elif trial is not None:
            posterior.fit = trial
            posterior.is_trial = True
        return posterior.for_free_runs() if runs_free else posterior

    def for_free_runs(self) -> Self:
        if not self.count or self._output_error is not None:
            return self
        guess, _ = self._guess_and_starts()
        if (refitted := output_error_fit(self.fit, guess)) is None:
            return self
        posterior = type(self)(self.task, self.runs)
        posterior.fit = refitted.filtered
        posterior._output_error = refitted
        return posterior

    def arrays(self) -> dict[str, Array]:
        """How many runs there were at each update that still matters, to refit from."""
        planned = len((self._stand_in or self).runs)
        updates = {len(self.runs), planned}
        earlier = self._last_search
        while earlier is not None:
            updates.add(len(earlier.runs))
            earlier = earlier._last_search
        return {"updates": np.array(sorted(updates)), "settled": np.array(planned)}

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        all_runs = (*self.runs, *(run for run in runs if len(run)))
        posterior = self
        for run_count in arrays["updates"]:
            posterior = posterior.updated(*all_runs[len(posterior.runs) : run_count])
            if run_count <= arrays["settled"]:
                posterior._stand_in = None
        return posterior

    @cached_property
    def fit(self) -> FilterFit:
        """The fit itself, which needs at least one run."""
        earlier = self._last_search
        if earlier is not None and not self._searches:
            fit = refit(earlier.fit, self.runs, self._hops)
            if fit.search.best.cost < np.inf:
                return fit
        guess, starts = self._guess_and_starts()
        earlier_model = None if earlier is None else earlier.model
        return fit_afresh(self.task.dynamics, self.runs, guess, earlier_model, starts)

    @cached_property
    def model(self) -> Model:
        return self.fit.model if self.count else self._model_without_data()

    @cached_property
    def covariates(self) -> Array:
        if not self.count:
            return covariates_of(self.task, self.model, ())
        return self._judged.likelihood.covariates(self._judged.values)

    @cached_property
    def rough(self) -> Posterior:
        if self._stand_in is None:
            return self._without_hopping() if self._hops else self
        # The stand-in's estimate, with the information of the runs since then added.
        earlier = self._stand_in.rough
        new_runs = self.runs[len(self._stand_in.runs) :]
        lagging = self._without_hopping()
        lagging.model = earlier.model
        lagging.uncertainty = earlier.uncertainty
        lagging.covariates = earlier.covariates + covariates_of(self.task, earlier.model, new_runs)
        return lagging

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw within the bounds. What the data leave open varies by `Dynamics.spread`."""
        dynamics = self.task.dynamics
        noise = rng.standard_normal((_TRIES_WITHIN_BOUNDS, dynamics.size))
        draws = self.mean.ravel() + noise @ self._sampling_root.T
        violations = np.sum((draws < dynamics.low) | (draws > dynamics.high), axis=1)
        return draws[violations.argmin()].clip(dynamics.low, dynamics.high).reshape(dynamics.shape)

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        dynamics = self.task.dynamics
        model = self.model
        runs = [run for run in runs if len(run)]
        if not runs:
            return []
        if not self.count:
            return predict_held_out(dynamics, model, runs, reads_new_input=False)
        fitted = self.fit.likelihood
        values = self.fit.values.copy()
        shared = np.flatnonzero(~dynamics.per_run)
        values[:, shared] = self.mean.ravel()[shared]  # `moved_to` may have given another θ
        if not held_out:
            likelihood = Likelihood(dynamics, runs, model.parameters, fitted.reads_new_input)
            return predict_runs(likelihood, values)
        predictions = predict_held_out(dynamics, model, runs, fitted.reads_new_input)
        if runs[0].first_step:
            predictions[0] = predict_continuation(fitted, model, values, runs[0]) or predictions[0]
        return predictions

    @cached_property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        if not self.count:
            return {}
        return per_run_estimates(self._judged.search.objective, self._judged.values)

    @property
    def errors(self) -> Array:
        dynamics = self.task.dynamics
        errors = super().errors.ravel()
        errors[dynamics.per_run] = np.inf
        for name, (_, run_errors) in self.per_run.items():
            # The error of their mean, were they all to err together.
            errors[dynamics.parameter_names.index(name)] = run_errors.mean()
        return errors.reshape(self.task.shape)

    @property
    def remarks(self) -> list[str]:
        if not self.count:
            return []
        lines = remarks(self._judged.search, self.errors.ravel())
        return lines if self._output_error is None else [self._output_error.remark, *lines]

    @cached_property
    def fit_warnings(self) -> list[str]:
        if not self.count:
            return []
        return fit_warnings(self._judged.search, self.errors.ravel(), self.covariates)

    @property
    def _judged(self) -> FilterFit:
        """The fit that the errors and the warnings are of."""
        return self.fit if self._output_error is None else self._output_error.weighted

    def _guess_and_starts(self) -> tuple[Array, int]:
        return self.task.dynamics.belief.mean, STARTS

    @property
    def _hops(self) -> bool:
        """Whether this refit hops, because the starts of the last search disagreed."""
        if self._last_search is None or self._searches or not self._may_hop:
            return False
        search = self._last_search.fit.search
        return 2 * search.agreeing < search.starts

    def _without_hopping(self) -> Self:
        return type(self)(self.task, self.runs, self._last_search, may_hop=False)

    @cached_property
    def _sampling_root(self) -> Array:
        """A root of (F + diag 1/spread²)⁻¹. It is found in units of the spread, which may be 0."""
        spread = self.task.dynamics.spread
        identity = np.eye(len(spread))
        precision = identity + positive_part(self.covariates * np.outer(spread, spread))
        covariance = solve_damped(precision, identity, _ROUNDING)
        return np.asarray(spread[:, None] * covariance_root(covariance))

    def _model_without_data(self) -> Model:
        """The guess. A noise that is not given is supposed small: designs need only ratios."""
        dynamics = self.task.dynamics
        guess = dynamics.belief.mean
        start, _ = dynamics.start_moments
        sensor_var = dynamics.known_sensor_noise
        if sensor_var is None:
            outputs = dynamics.measure(dynamics.full_states(start[:, None]), guess)[:, 0]
            sensor_var = _SUPPOSED_NOISE * (1 + np.nan_to_num(outputs) ** 2)
        noise_var = dynamics.known_noise
        if noise_var is None:  # some noise is needed, and the sensors' is enough if each has any
            noise_var = (
                np.zeros_like(start) if sensor_var.all() else _SUPPOSED_NOISE * (1 + start**2)
            )
        return Model(guess, noise_var, sensor_var)


class NoisyRegression(MaximumLikelihood):
    """The posterior of a model with features whose sensors are noisy."""

    estimates_matrix = True

    def updated_near(
        self, known: Posterior, runs: Sequence[Trajectory], effort: Effort = Effort.TRIAL
    ) -> Self:
        """A whole search has one start here, so a trial would save little."""
        if effort is Effort.TRIAL:
            return self.updated(*runs)
        return super().updated_near(known, runs, effort)

    def _guess_and_starts(self) -> tuple[Array, int]:
        """Least squares is biased here, but in the right basin, so one start is enough."""
        return LeastSquares.from_runs(self.task, self.runs).mean, 1
