"""A guard against a model that is right over many samples, and wrong from one to the next.

The likelihood judges one-step predictions. Where something fast is left out, such as the ringing of
a shaft, its peak bends the physics to fit that. A right model gives the same estimate from every
fourth reading, within its errors (Hausman's test). If it does not, readings are thinned until their
innovations are white. `fit_warnings` then tells the user.
"""

from __future__ import annotations

import numpy as np

from agents.estimation.prediction_error.multistart import SearchResult, multistart
from agents.estimation.prediction_error.objective import NegativeLogPosterior
from agents.estimation.prediction_error.warm_start import trial_descent
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.numerics.linalg import solve_damped

_FACTOR = 4
_LONGEST_STRIDE = 64
_LEAST_READINGS_AN_UNKNOWN = 10
# Innovations are correlated if some lag's correlation is this large, and this many standard errors.
_LAGS = 5
_LEAST_CORRELATION = 0.15
_CORRELATION_ERRORS = 4.0
# An estimate has moved if it has by this share of its size, and by this many standard errors.
_MOVED_SHARE = 0.25
_MOVED_ERRORS = 5.0
_LENIENCY = 0.8  # since a quick descent may stop a standard error short


def thinned_if_needed(search: SearchResult, guess: Array) -> SearchResult:
    """`search`, or one on fewer readings if the innovations are not white and the two differ."""
    noise_var = search.best.values[:, search.likelihood.layout.noise_var]
    if not noise_var.any():  # an output-error fit makes no one-step predictions
        return search
    while search.likelihood.stride < _LONGEST_STRIDE and _has_correlated_innovations(search):
        dense = search.likelihood
        stride = _FACTOR * dense.stride
        sparse = Likelihood(
            dense.dynamics, dense.runs, guess, dense.reads_new_input, stride, dense.is_affine
        )
        shared, nuisance = sparse.unknowns()
        unknowns = len(shared) + len(nuisance) * len(sparse.runs)
        if sparse.readings < _LEAST_READINGS_AN_UNKNOWN * unknowns:
            break
        dense_model = dense.model_at(search.best.values)
        if dense.stride == 1 and not _may_move(sparse, search.best.values):
            break
        before = dense_model.parameters.ravel()
        thinned = multistart(sparse, guess, dense_model, starts=1)
        if dense.stride == 1 and not _has_moved(sparse, thinned.best.values, before):
            break
        search = thinned
    return search


def _has_correlated_innovations(search: SearchResult) -> bool:
    tracks = search.likelihood.tracks(search.best.values)
    standardised = np.vstack([track.errors / np.sqrt(track.variances) for track in tracks])
    for column in standardised.T:
        z = column[~np.isnan(column)]
        if not len(z):
            continue
        largest = max(abs(z[lag:] @ z[:-lag]) for lag in range(1, _LAGS + 1))
        threshold = max(_LEAST_CORRELATION, _CORRELATION_ERRORS / len(z) ** 0.5)
        if largest > threshold * (z @ z):
            return True
    return False


def _may_move(sparse: Likelihood, values: Array) -> bool:
    """Whether a quick descent goes nearly as far as `_has_moved` asks for."""
    end = trial_descent(NegativeLogPosterior(sparse), values)
    before = sparse.model_at(values).parameters.ravel()
    return not end.cost < np.inf or _has_moved(sparse, end.values, before, leniency=_LENIENCY)


def _has_moved(sparse: Likelihood, values: Array, before: Array, leniency: float = 1.0) -> bool:
    after = sparse.model_at(values).parameters.ravel()
    changes = np.abs(after - before) / leniency
    is_large = changes > _MOVED_SHARE * np.maximum(np.abs(after), np.abs(before))
    if not is_large.any():
        return False
    covariates = sparse.covariates(values)
    variances = np.diag(solve_damped(covariates, np.eye(len(covariates))))
    is_significant = (changes**2 > _MOVED_ERRORS**2 * variances) & (np.diag(covariates) > 0)
    return bool((is_large & is_significant).any())
