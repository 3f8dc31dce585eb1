"""A guard against a model that is right over many samples, and wrong from one to the next.

The likelihood judges one-step predictions. Where something fast is left out, such as the ringing of
a shaft, its peak bends the physics to fit that. A right model gives the same estimate from every
fourth reading, within its errors (Hausman's test). If it does not, readings are thinned
until their innovations are white.
"""

from __future__ import annotations

import numpy as np

from agents.estimation.starts import Search, search
from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.numerics.linalg import solve_damped

_FACTOR, _LONGEST_STRIDE = 4, 64
_READINGS_AN_UNKNOWN = 10
_LAGS, _LEAST_CORRELATION = 5, 0.15
# An estimate has moved if by this many standard errors, and by this share of its size.
_ERRORS, _SHARE = 5.0, 0.25


def steadied(found: Search, first: Array) -> Search:
    """`found`, or a search on fewer readings if the innovations are not white and it differs."""
    if not found.best.values[:, found.likelihood.noise].any():  # output error has no such fault
        return found
    while found.likelihood.stride < _LONGEST_STRIDE and _is_coloured(found):
        dense, model = found.likelihood, found.likelihood.model_at(found.best.values)
        stride = _FACTOR * dense.stride
        sparse = Likelihood(dense.dynamics, dense.runs, first, dense.reads_new_input, stride)
        shared, own = sparse.unknowns()
        if sparse.readings < _READINGS_AN_UNKNOWN * (len(shared) + len(own) * len(sparse.runs)):
            break
        other = search(sparse, first, model, 1)
        if dense.stride == 1 and not _has_moved(other, model.parameters.ravel()):
            break
        found = other
    return found


def _is_coloured(found: Search) -> bool:
    tracks = found.likelihood.tracks(found.best.values)
    for column in np.vstack([track.errors / np.sqrt(track.variances) for track in tracks]).T:
        z = column[~np.isnan(column)]
        largest = max(abs(z[lag:] @ z[:-lag]) for lag in range(1, _LAGS + 1))
        if len(z) and largest > max(_LEAST_CORRELATION, 4 / len(z) ** 0.5) * (z @ z):
            return True
    return False


def _has_moved(found: Search, before: Array) -> bool:
    likelihood, values = found.likelihood, found.best.values
    covariates, after = (
        likelihood.covariates(values),
        likelihood.model_at(values).parameters.ravel(),
    )
    variances = np.diag(solve_damped(covariates, np.eye(len(covariates))))
    gaps = np.abs(after - before) * (np.diag(covariates) > 0)
    is_large = gaps > _SHARE * np.maximum(np.abs(after), np.abs(before))
    return bool((is_large & (gaps**2 > _ERRORS**2 * variances)).any())
