"""The rigs that may be the true one, given the posterior and an episode's readings so far.

The nonlinear filter keeps a Gaussian over the state and θ together. Its *sigma points* here are
pairs of draws, each the mirror image of the other, with exactly that mean and covariance. Column 0
is the mean itself.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtrit

from agents.estimation import Posterior
from agents.planning.objectives.model_scales import ModelScales
from agents.safety.draws import parameter_draws
from agents.safety.promise import are_limits_measured, has_prior, is_noise_known, model_to_simulate
from agents.safety.relinearisation import Relineariser
from gym_taskexp.checks import Array
from gym_taskexp.filtering.online import Innovations, OnlineFilter
from gym_taskexp.models.angles import wrapped

_LEAST_PAIRS = 32
_MOST_PAIRS = 128
_MOMENT_DRAWS = 512
# Readings are a surprise when one of them, or their running mean, is this many deviations off.
_SURPRISE = 4.5
_FORGETTING = 0.1
_RUNNING_MEAN_STD = math.sqrt(_FORGETTING / (2 - _FORGETTING))
_LASTING_SHARE = 0.25  # of a lasting error, that is put down to each step's noise
_LARGEST = 1e100  # beyond it, the model counts as having no value


class Rigs(NamedTuple):
    """Flat θ, and the record of the step at which each rig stands, one rig a column."""

    theta: Array
    points: Array


class SigmaPoints:
    """θ is learned from the readings if it is small enough to have a pair for each entry.

    Otherwise, each pair keeps a fixed draw from the posterior.

    schedule: the table of the whole episode, which its user keeps up to date.
    surprises: how often the readings were not what the model allows.
    noise_std: of the process. It grows if surprises last, to stand for the model's error.
    """

    def __init__(self, posterior: Posterior, scales: ModelScales, rng: np.random.Generator) -> None:
        task = self.task = posterior.task
        dx = task.state_dim
        model = model_to_simulate(posterior)
        self.noise_std = np.sqrt(model.noise_var)
        self.schedule = task.dynamics.schedule_along(task.course, 0, task.horizon + 1)
        self.surprises = 0
        self._step = 0
        self._scales = scales.signals
        self._sensor_var = np.maximum(model.sensor_var, scales.sensor_floor)
        self._running_score = np.zeros(task.output_dim)
        self._theta = posterior.mean.reshape(-1, 1).copy()

        has_spread = bool(posterior.count) or has_prior(task)
        unknowns = np.flatnonzero(task.belief.free)
        can_learn = is_noise_known(posterior) and len(unknowns) + 2 * dx <= _MOST_PAIRS
        self._learned = unknowns if has_spread and can_learn else unknowns[:0]
        self.pairs = max(_LEAST_PAIRS, len(self._learned) + 2 * dx)
        self._normals = mirrored(_orthonormal_draws(rng, dx + len(self._learned), self.pairs))
        self._filter = self._first_filter(posterior, scales, rng)
        # A sensor corrects what it reads, so only a hidden limit suffers from a poor linearisation.
        may_mislead = not (are_limits_measured(task) or task.dynamics.is_state_measured)
        self._relineariser = None
        if may_mislead and len(self._learned):
            self._relineariser = Relineariser(self._filter, task.dynamics, self._learned)
        self._has_fixed_draws = has_spread and not len(self._learned)
        self._fixed_offsets = np.zeros((1, 1 + 2 * self.pairs))
        if self._has_fixed_draws:
            draws = parameter_draws(posterior, rng, self.pairs)
            self._fixed_offsets = mirrored(draws - self._theta)

    def rigs(self, inflation: float = 1.0) -> Rigs:
        """The sigma points, with their offsets from the mean scaled by `inflation`."""
        return self._rigs_at(inflation * self._normals, inflation * self._fixed_offsets)

    def random_rigs(self, rng: np.random.Generator, count: int) -> Rigs:
        """The mean, and then `count` independent draws."""
        normals = np.pad(rng.standard_normal((len(self._normals), count)), ((0, 0), (1, 0)))
        picks = np.append(0, 1 + rng.integers(2 * self.pairs, size=count))
        return self._rigs_at(normals, self._fixed_offsets[:, picks])

    def see(self, readings: Array, applied: Array | None) -> None:
        """Take in the readings that follow the input `applied`, which is None at the start."""
        estimator = self._filter
        state = self.task.dynamics.layout.state
        if applied is not None:
            # The last step's ramps are known only now.
            estimator.set_schedule(self.schedule[self._step])
            self._step += 1
            covariance_from_theta = self._next_state_covariance_from_fixed_draws(applied)
            estimator.noise_var[state] = self.noise_std**2
            estimator.predict(applied)
            estimator.covariance[state, state] += covariance_from_theta
        estimator.set_schedule(self.schedule[self._step])
        estimator.sensor_var[:] = self._sensor_var + self._output_var_from_fixed_draws()

        mean = estimator.mean.copy()
        covariance = estimator.covariance.copy()
        state_errors = self._state_errors_if_surprising(estimator.update(readings))
        if state_errors is not None:  # take the readings again, with less trust in the state
            estimator.mean[:] = mean
            estimator.covariance[:] = covariance
            estimator.covariance[state, state] += np.diag(state_errors**2)
            estimator.update(readings)
        if self._relineariser is not None and not self.surprises:  # it trusts every reading
            self._relineariser.see(estimator, self.schedule, readings, applied)

    @contextlib.contextmanager
    def supposing(self, readings: Array) -> Iterator[None]:
        """As if these were the first readings, which are then forgotten."""
        before = dict(vars(self))
        copy.copy(self._filter).predict(self.task.limits.rest)  # loads the kernel for later steps
        self._filter = copy.copy(self._filter)
        self._relineariser = copy.copy(self._relineariser)
        try:
            self.see(readings, None)
            yield
        finally:
            vars(self).update(before)

    def _first_filter(
        self, posterior: Posterior, scales: ModelScales, rng: np.random.Generator
    ) -> OnlineFilter:
        dynamics = self.task.dynamics
        mean, start_var = dynamics.start_moments
        if dynamics.start_std is None:
            start_var = start_var + scales.signals.states**2
        covariance = np.diag(np.pad(start_var, (0, len(self._learned))))
        sizes = scales.signals.states
        if len(self._learned):
            draws = parameter_draws(posterior, rng, _MOMENT_DRAWS)[self._learned]
            covariance[len(mean) :, len(mean) :] = np.cov(draws)
            mean = np.append(mean, draws.mean(axis=1))
            least_sizes = 1e-3 * scales.parameters[self._learned]
            sizes = np.append(sizes, np.maximum(draws.std(axis=1), least_sizes))
        model = model_to_simulate(posterior)
        return OnlineFilter(dynamics, model, mean, covariance, sizes, self._learned)

    def _rigs_at(self, normals: Array, fixed_offsets: Array) -> Rigs:
        dynamics = self.task.dynamics
        # The Cholesky root moves little from step to step, and so does each sigma point.
        joint = self._filter.mean[:, None] + self._filter.root() @ normals
        states, learned = np.split(joint, [self.task.state_dim])
        theta = self._theta + fixed_offsets
        theta[self._learned] = learned
        points = np.repeat(self._filter.point[:, None], normals.shape[1], axis=1)
        points[dynamics.layout.state] = states
        return Rigs(theta.clip(dynamics.low[:, None], dynamics.high[:, None]), points)

    def _fixed_draws_at_estimate(self) -> Rigs:
        return self._rigs_at(np.zeros_like(self._normals), self._fixed_offsets)

    def _next_state_covariance_from_fixed_draws(self, applied: Array) -> Array | float:
        """To a filter that does not learn θ, the spread of θ is more noise."""
        if not self._has_fixed_draws:
            return 0.0
        model = self.task.dynamics.compiled
        theta, points = self._fixed_draws_at_estimate()
        points[model.layout.input] = applied[:, None]
        model.advance(points, theta)
        states = points[model.layout.state]
        return _second_moment(states[:, 1:] - states[:, :1])

    def _output_var_from_fixed_draws(self) -> Array | float:
        dynamics = self.task.dynamics
        if dynamics.reads_state or not self._has_fixed_draws:
            return 0.0
        theta, points = self._fixed_draws_at_estimate()
        outputs = dynamics.compiled.sense(points, theta)
        offsets = wrapped((outputs[:, 1:] - outputs[:, :1]).T, dynamics.periods).T
        return np.diag(_second_moment(offsets))

    def _state_errors_if_surprising(self, innovations: Innovations) -> Array | None:
        """If the readings are a surprise, how far off each state would have to be to cause it."""
        deviations = np.sqrt(innovations.variances)
        scores = np.where(np.isfinite(innovations.errors), innovations.errors / deviations, 0.0)
        change = scores.clip(-_SURPRISE, _SURPRISE) - self._running_score
        self._running_score = self._running_score + _FORGETTING * change
        is_lasting = np.abs(self._running_score).max() > _SURPRISE * _RUNNING_MEAN_STD
        if not (is_lasting or np.abs(scores).max() > _SURPRISE):
            return None

        def as_state_errors(scores: Array) -> Array:
            return np.max(np.abs(scores) * deviations / self._scales.outputs) * self._scales.states

        self.surprises += 1
        if is_lasting:
            lasting_errors = as_state_errors(self._running_score)
            self.noise_std = np.maximum(self.noise_std, _LASTING_SHARE * lasting_errors)
        return as_state_errors(scores)


def mirrored(half: Array) -> Array:
    """Along the last axis: a zero, `half`, and its negative."""
    return np.concatenate([np.zeros_like(half[..., :1]), half, -half], axis=-1)


def inflation_for(posterior: Posterior, pairs: int, chance: float) -> float:
    """By how much to widen the sigma points, for the truth to lie beyond all with this `chance`."""
    task = posterior.task
    is_noise_estimated = task.known_noise is None or task.dynamics.known_sensor_noise is None
    widening = 1.0
    if posterior.count and is_noise_estimated and chance < 0.4:
        degrees_of_freedom = max(posterior.count - task.shape[-1], 3)
        widening = stdtrit(degrees_of_freedom, chance) / ndtri(chance)
    return float(widening * _normal_inflation(pairs, chance))


@functools.lru_cache(maxsize=64)
def _normal_inflation(pairs: int, chance: float) -> float:
    """The s with E Φ(−s M) = chance, where M is the furthest pair in standard deviations."""
    draws = np.random.default_rng(0).standard_normal((4000, pairs))
    furthest = np.abs(draws).max(axis=1) / np.sqrt(np.mean(draws**2, axis=1))

    def surplus(factor: float) -> float:
        return float(np.mean(ndtr(-factor * furthest))) - chance

    return 1.0 if surplus(1.0) <= 0 else float(brentq(surplus, 1.0, 20.0))


def _orthonormal_draws(rng: np.random.Generator, rows: int, count: int) -> Array:
    """Normal draws, one a column, whose second moment is exactly I."""
    return np.linalg.qr(rng.standard_normal((count, rows)))[0].T * math.sqrt(count)


def _second_moment(offsets: Array) -> Array:
    """Of the columns. A rig whose equations have no value counts as the mean."""
    offsets = np.where(np.abs(offsets) < _LARGEST, offsets, 0.0)
    return offsets @ offsets.T / offsets.shape[1]
