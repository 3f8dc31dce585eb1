"""A joint filter's estimate, taken again about its latest θ.

A filter that learns θ linearises each reading about the estimate of that moment. From a wide prior
the first estimates are poor, and what the readings seem to say under them can make it sure of a
wrong hidden state. The cure is a Gauss-Newton step on all the readings so far:

1. Filter them again from a *narrow* prior about the latest θ̂, so that all are linearised there.
2. Divide the result by that prior, and multiply it by the real one.

With the real prior N(θ₀, L Lᵀ) and w = L⁺ (θ − θ̂), the narrow one is N(0, s² I). If the filter
ends with w ~ N(m, P), step 2 gives

    P' = (P⁻¹ − I / s² + I)⁻¹,     m' = P' (P⁻¹ m + L⁺ (θ₀ − θ̂)),

and the state follows w by its regression on it.
"""

from __future__ import annotations

import contextlib
import copy

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.online import OnlineFilter
from gym_taskexp.models.base import Dynamics

_NARROWING = 0.1  # s
_LEAST_EIGENVALUE = 1e-8  # of the prior's correlations. Below it, a direction is held still.
_STALE = 0.5  # how far θ may move between passes, in the task's own spreads
_PASSES_A_STEP = 3
_PASSES_AN_EPISODE = 24


class Relineariser:
    """For a filter of [x, the `learned` entries of θ] that has had no readings yet."""

    def __init__(self, estimator: OnlineFilter, dynamics: Dynamics, learned: Array) -> None:
        self._prior = copy.copy(estimator)
        self._dynamics = dynamics
        self._learned = learned
        self._theta = theta = slice(dynamics.layout.state_dim, None)
        self._whitening = _whitening(estimator.covariance[theta, theta])
        self._linearised_at = estimator.mean[theta].copy()
        self._history: tuple[tuple[Array, Array | None], ...] = ()
        self._passes_left = _PASSES_AN_EPISODE

    def see(
        self, estimator: OnlineFilter, schedule: Array, readings: Array, applied: Array | None
    ) -> None:
        """Note what `estimator` has just taken in, and renew it if its θ has moved far."""
        self._history += ((readings.copy(), None if applied is None else applied.copy()),)
        spreads = self._dynamics.spread[self._learned]
        for _ in range(min(_PASSES_A_STEP, self._passes_left)):
            theta = estimator.mean[self._theta].copy()
            if np.linalg.norm((theta - self._linearised_at) / spreads) <= _STALE:
                break
            self._linearised_at = theta
            self._passes_left -= 1
            with contextlib.suppress(np.linalg.LinAlgError):
                self._restore_prior(self._filtered_narrowly(estimator, schedule), estimator)

    def _filtered_narrowly(self, estimator: OnlineFilter, schedule: Array) -> OnlineFilter:
        narrow = copy.copy(self._prior)
        narrow.mean[self._theta] = self._linearised_at
        narrow.covariance[self._theta, self._theta] *= _NARROWING**2
        narrow.sensor_var[:] = estimator.sensor_var
        for step, (readings, applied) in enumerate(self._history):
            if applied is not None:
                narrow.predict(applied)
            narrow.set_schedule(schedule[step])
            narrow.update(readings)
        return narrow

    def _restore_prior(self, narrow: OnlineFilter, estimator: OnlineFilter) -> None:
        """Give `estimator` what `narrow` would have found from the real prior."""
        theta = self._theta
        whitening = self._whitening
        cross_covariance = narrow.covariance[:, theta] @ whitening.T
        covariance = whitening @ cross_covariance[theta]
        mean = whitening @ (narrow.mean[theta] - self._linearised_at)
        prior_mean = whitening @ (self._prior.mean[theta] - self._linearised_at)

        precision = np.linalg.inv(covariance)
        new_covariance = np.linalg.inv(precision + (1 - _NARROWING**-2) * np.eye(len(mean)))
        new_mean = new_covariance @ (precision @ mean + prior_mean)
        regression = cross_covariance @ precision
        widening = regression @ (new_covariance - covariance) @ regression.T
        if not np.isfinite(widening).all():
            return
        estimator.covariance[:] = narrow.covariance + widening
        estimator.mean[:] = narrow.mean + regression @ (new_mean - mean)
        bounds = self._dynamics.low[self._learned], self._dynamics.high[self._learned]
        estimator.mean[theta] = estimator.mean[theta].clip(*bounds)


def _whitening(covariance: Array) -> Array:
    """L⁺, with a row for each direction in which `covariance` has any spread."""
    stds = np.sqrt(np.diag(covariance))
    stds = np.where(stds > 0, stds, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(stds, stds))
    is_kept = values > _LEAST_EIGENVALUE
    return np.asarray((vectors[:, is_kept] / np.sqrt(values[is_kept])).T / stds)
