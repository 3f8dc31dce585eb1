"""One fit from beginning to end: a search, the checks on it, and then the noise levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.affine_shortcut import looks_affine, shortcut_holds
from agents.estimation.prediction_error.delay_search import locates_delays
from agents.estimation.prediction_error.multistart import (
    SearchResult,
    multistart,
    single_start,
)
from agents.estimation.prediction_error.restricted_likelihood import with_unbiased_noise
from agents.estimation.prediction_error.thinning import thinned_if_needed
from agents.estimation.prediction_error.warm_start import first_as_good, trial_search, values_from
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.trajectory import Trajectory

# An edit that gains this many nats a reading has mended a fault that may have misled the search.
# It takes less to mislead one whose starts did not all agree.
_GRAVE_FAULT = 0.5
_SLIGHT_FAULT = 0.03


class FilterFit(NamedTuple):
    """A search, and the final values: its best ones, refitted at unbiased noise levels."""

    search: SearchResult
    values: Array

    @property
    def likelihood(self) -> Likelihood:
        return self.search.likelihood

    @property
    def model(self) -> Model:
        return self.likelihood.model_at(self.values)


def fit_afresh(
    dynamics: Dynamics, runs: Sequence[Trajectory], guess: Array, earlier: Model | None, starts: int
) -> FilterFit:
    """Fit from an `earlier` estimate, if there is one, and from `starts` around `guess`."""

    def search(likelihood: Likelihood) -> SearchResult:
        return multistart(likelihood, guess, earlier, starts)

    def search_and_check(likelihood: Likelihood) -> SearchResult:
        best = search(likelihood)
        if likelihood.has_two_timings:
            # A sensor feels the input, and loggers differ in whether they read or write first.
            other = Likelihood(dynamics, runs, guess, True, is_affine=likelihood.is_affine)
            best = min(best, search(other), key=lambda each: each.cost_a_reading)
        return thinned_if_needed(best, guess)

    likelihood = Likelihood(dynamics, runs, guess)
    values = likelihood.values(Model(guess, noise_var=np.zeros(1)))
    return _finished(searched(likelihood, values, search_and_check))


def refit(earlier: FilterFit, runs: Sequence[Trajectory], hops: bool) -> FilterFit:
    """Fit `runs` from the `earlier` fit of the first of them. Its cost is inf if that fails."""
    model = earlier.model
    likelihood = earlier.likelihood.of(runs, model.parameters)
    values = likelihood.values(model)
    nuisance = likelihood.unknowns().nuisance
    values[: len(earlier.values), nuisance] = earlier.search.best.values[:, nuisance]
    search = searched(likelihood, values, lambda chosen: single_start(chosen, values, hops))
    return _finished(search)


def trial_fit(
    known: FilterFit, dynamics: Dynamics, runs: Sequence[Trajectory], holds_noise: bool
) -> FilterFit | None:
    """A rough fit of runs much like those of a `known` one. None if they need a whole search."""
    search = known.search
    if not (search.best.cost < np.inf and locates_delays(search.objective, search.best)):
        return None
    fitted = known.likelihood
    likelihood = Likelihood(
        dynamics, runs, known.model.parameters, fitted.reads_new_input, fitted.stride
    )
    values = values_from(search, likelihood)

    def descend(chosen: Likelihood) -> SearchResult:
        return trial_search(chosen, values, search, holds_noise)

    trial = searched(likelihood, values, descend) if fitted.is_affine else descend(likelihood)
    most_gain = _GRAVE_FAULT if search.agreeing == search.starts else _SLIGHT_FAULT
    was_misled = not holds_noise and trial.cost_a_reading < search.cost_a_reading - most_gain
    if was_misled or not trial.best.cost < np.inf:
        return None
    return FilterFit(trial, trial.best.values)


def fit_as_well_as(trial: FilterFit, guess: Array, starts: int, corrects_noise: bool) -> FilterFit:
    """A full fit from the starts around `guess`, which stop once one does as well as `trial`."""
    search = first_as_good(trial.search.objective, guess, starts, trial.search.best)
    return _finished(search) if corrects_noise else FilterFit(search, search.best.values)


def searched(
    likelihood: Likelihood, values: Array, search: Callable[[Likelihood], SearchResult]
) -> SearchResult:
    """Take the affine short cut if it looks right at `values`, and proves right at the end."""
    if looks_affine(likelihood, values):
        result = search(likelihood.with_affine(True))
        if result.best.cost < np.inf and shortcut_holds(result.likelihood, result.best.values):
            return result
    return search(likelihood.with_affine(False))


def _finished(search: SearchResult) -> FilterFit:
    if not search.best.cost < np.inf:
        return FilterFit(search, search.best.values)
    return FilterFit(search, with_unbiased_noise(search.objective, search.best))
