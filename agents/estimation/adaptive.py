"""Shrinkage whose strength is learned from the data. docs/structure.md gives the model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from agents.estimation.gibbs import Chain, Target, conditional_noise, sample_chain
from agents.estimation.nulls import mixture_prior, nulls
from agents.estimation.posterior import Posterior, Prediction
from agents.estimation.shrunk_uncertainty import ShrunkUncertainty
from agents.estimation.suspicion import suspected_covariance
from agents.estimation.swept import RIDGE
from gym_taskexp.checks import Array, InputError
from gym_taskexp.information import Uncertainty
from gym_taskexp.task import Model
from gym_taskexp.trajectory import Trajectory

MAX_FEATURES = 500
_SWEEPS, _LEAST_SWEEPS, _ROUGH_SHARE = 1024, 256, 1 / 32
_WORK = 4e9  # sweeps × rows × d³, past which a large model gets fewer sweeps
# The share of the plain covariance that a plan still fears, so that it leaves no direction open.
_DOUBT = 0.002
# Errors this many times their units are beyond the sampler, which works on the normal equations.
_RESOLVED = 0.1 / RIDGE**0.5
# The data have said nothing of an entry if they add less than this share to its prior precision.
_SEEN = 0.01
_REDRAWS = 8


class Adaptive(Posterior):
    """The Gaussian likelihood of a `plain` posterior, under a prior that is learned with θ.

    It is a function of `plain` alone, so it saves nothing of its own, and fits when first asked.
    """

    shrinks = True

    def __init__(self, plain: Posterior, is_rough: bool = False) -> None:
        self.plain, self.task, self.count = plain, plain.task, plain.count
        self._is_rough = is_rough
        if (width := self.task.dynamics.blocks[1]) > MAX_FEATURES:
            raise InputError(
                f"the task has {width:,} features: use at most {MAX_FEATURES} with "
                "estimator='adaptive', or keep the default estimator"
            )

    def updated(self, *runs: Trajectory) -> Self:
        return type(self)(self.plain.updated(*runs)) if runs else self

    def arrays(self) -> dict[str, Array]:
        return self.plain.arrays()

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        return type(self)(self.plain.restored(arrays, runs, count))

    @property
    def covariates(self) -> Array:
        return self.plain.covariates

    @cached_property
    def model(self) -> Model:
        means = self._marginals[0]
        # About the first sweep, so that an entry that never moved keeps its exact value.
        mean = self._bounded(means[0] + (means - means[0]).mean(axis=0))
        return self.plain.model._replace(parameters=mean)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        plain, units, shrunk = self.plain.uncertainty, self._units, self._scales > 0
        if not shrunk.any():
            return plain
        # An entry that was pinned in every sweep might have been loose in one more.
        least = np.minimum(self._scales, 1.0) ** 2 / len(self._chain.means)
        own = self._chain.covariance + least[:, None] * np.eye(units.shape[1])
        if self._is_rough:
            own += suspected_covariance(self._target, self._chain)
        settled = own * units[:, :, None] * units[:, None] * (shrunk[:, :, None] & shrunk[:, None])
        if (plain.belief is not None) and (plain.belief.free & ~shrunk).any():
            settled += plain.covariance(self.covariates) * ~(shrunk[:, :, None] | shrunk[:, None])
        return ShrunkUncertainty(
            **vars(plain),
            plain=plain,
            settled=settled,
            seen=self.covariates,
            doubt=_DOUBT * self._is_rough,
        )

    @property
    def errors(self) -> Array:
        shrunk = (self._scales > 0).reshape(self.task.shape)
        return np.where(shrunk, super().errors, self.plain.errors)

    def marginals(self) -> tuple[Array, Array]:
        means, deviations = (part.reshape(-1, *self.task.shape) for part in self._marginals)
        shrunk = (self._scales > 0).reshape(self.task.shape)
        return means, np.where(shrunk, deviations, self.plain.errors)

    def sample(self, rng: np.random.Generator) -> Array:
        """Within the bounds. Entries that are left alone come from the plain posterior."""
        shrunk = self._scales > 0
        for sweep in rng.integers(len(self._chain.means), size=_REDRAWS):
            noise = conditional_noise(self._target, self._chain.choices[sweep], rng)
            draw = self._marginals[0][sweep] + self._units * noise
            if (self._bounded(draw).ravel() == draw.ravel()).all():
                break
        if (self.task.belief.free.reshape(shrunk.shape) & ~shrunk).any():
            draw = np.where(shrunk, draw, self.plain.sample(rng).reshape(draw.shape))
        return self._bounded(draw)

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        return self.plain.moved_to(self.mean).predictions(runs, held_out)

    @cached_property
    def rough(self) -> Posterior:
        """From a short chain, and with a covariance that keeps an eye on the zeros."""
        return type(self)(self.plain.rough, is_rough=True)

    @property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        return self.plain.per_run

    @property
    def remarks(self) -> list[str]:
        return self.plain.remarks

    @property
    def troubles(self) -> list[str]:
        return self.plain.troubles

    @cached_property
    def _lengths(self) -> Array:
        own = np.diag(self.covariates)
        return np.sqrt(np.where(own > 0, own, 1.0))

    @cached_property
    def _units(self) -> Array:
        """Each entry's error, were all the others known."""
        return np.asarray(np.sqrt(self.plain.uncertainty.noise_var)[:, None] / self._lengths)

    @cached_property
    def _scales(self) -> Array:
        """The plain errors in `_units`, which set the prior's scales; 0 for what is left alone."""
        plain, dynamics = self.plain.uncertainty, self.task.dynamics
        assert plain.belief is not None
        errors = plain.errors(self.covariates) / self._units
        is_seen = (
            np.diag(self.covariates) > _SEEN * plain.noise_var[:, None] * plain.belief.precision
        )
        movable, is_open = plain.belief.free & is_seen, np.isinf(errors)
        # Along a loose direction, the filter's likelihood is a curved ridge and no Gaussian.
        is_beyond = np.where(is_open, not dynamics.is_regression, errors > _RESOLVED)
        if self.task.features is None:
            is_beyond |= errors * self._units > dynamics.spread
        movable &= ~(is_beyond & movable).any(axis=1, keepdims=True)
        return np.where(is_open, 1.0, errors) * movable

    @cached_property
    def _target(self) -> Target:
        """In `_units` and about the plain estimate, where the data's pull offsets the prior's."""
        origin, guess, precision = (
            part.reshape(self._units.shape) for part in (self.plain.mean, *self.task.belief[:2])
        )
        return Target(
            self.covariates / np.outer(self._lengths, self._lengths),
            precision * (origin - guess) * self._units,
            mixture_prior(self.task, origin, self._units, self._scales),
        )

    @cached_property
    def _chain(self) -> Chain:
        rows, width = self._units.shape
        sweeps = np.clip(_WORK / (rows * width**3), _LEAST_SWEEPS, _SWEEPS)
        return sample_chain(self._target, int(sweeps * (_ROUGH_SHARE if self._is_rough else 1)))

    @cached_property
    def _marginals(self) -> tuple[Array, Array]:
        chain, shape = self._chain, self._units.shape
        means = self.plain.mean.reshape(shape) + self._units * chain.means
        means = np.where(chain.choices == 0, nulls(self.task).reshape(shape), means)
        means = np.where(chain.choices == 1, self.task.belief.mean.reshape(shape), means)
        return means, self._units * np.sqrt(chain.variances.clip(0))

    def _bounded(self, parameters: Array) -> Array:
        dynamics = self.task.dynamics
        return parameters.ravel().clip(dynamics.low, dynamics.high).reshape(dynamics.shape)
