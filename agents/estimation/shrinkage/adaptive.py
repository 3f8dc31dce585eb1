"""The posterior of shrinkage whose strength is learned from the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from agents.estimation.normal_mixture import NormalMixture
from agents.estimation.posterior import Effort, Posterior, Prediction
from agents.estimation.shrinkage.gibbs import Chain, conditional_noise, sample_chain
from agents.estimation.shrinkage.missed_effects import missed_effect_covariance
from agents.estimation.shrinkage.sampling_problem import SPIKE
from agents.estimation.shrinkage.spike_and_slab import GUESS_SPIKE, null_parameters
from agents.estimation.shrinkage.standardised import Standardised, standardise
from agents.estimation.shrinkage.uncertainty import ShrunkUncertainty
from gym_taskexp.checks import Array, InputError
from gym_taskexp.numerics.linalg import diagonal
from gym_taskexp.task import Model
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.uncertainty import Uncertainty

MAX_FEATURES = 500
_MOST_SCANS = 1024
_LEAST_SCANS = 256
_WORK = 4e9  # scans × rows × d³, past which a large model gets fewer scans
_PLANNING_SHARE = 1 / 32  # of the scans
# The share of the plain covariance that a plan keeps, so that it leaves no direction unexcited.
_PLAIN_SHARE = 0.002
_TRIES_WITHIN_BOUNDS = 8


class Adaptive(Posterior):
    """The Gaussian likelihood of a `plain` posterior, under a prior that is learned with θ.

    It is a function of `plain` alone, so it saves nothing of its own. It fits when first asked.
    """

    shrinks = True

    def __init__(self, plain: Posterior, is_for_planning: bool = False) -> None:
        width = plain.task.dynamics.blocks[1]
        if width > MAX_FEATURES:
            raise InputError(
                f"the task has {width:,} features: use at most {MAX_FEATURES} with "
                "estimator='adaptive', or keep the default estimator"
            )
        self.plain = plain
        self.task = plain.task
        self.count = plain.count
        self.estimates_matrix = plain.estimates_matrix
        self.is_trial = plain.is_trial
        self._is_for_planning = is_for_planning

    def updated(self, *runs: Trajectory) -> Self:
        return type(self)(self.plain.updated(*runs)) if runs else self

    def updated_near(
        self, known: Posterior, runs: Sequence[Trajectory], effort: Effort = Effort.TRIAL
    ) -> Self:
        plain = known.plain if isinstance(known, Adaptive) else known
        return type(self)(self.plain.updated_near(plain, runs, effort))

    def arrays(self) -> dict[str, Array]:
        return self.plain.arrays()

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        return type(self)(self.plain.restored(arrays, runs, count))

    @property
    def covariates(self) -> Array:
        return self.plain.covariates

    @cached_property
    def model(self) -> Model:
        means = self._conditional_means
        # About the first draw, so that an entry that never moved keeps its exact value.
        mean = means[0] + (means - means[0]).mean(axis=0)
        return self.plain.model._replace(parameters=self._clipped(mean))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        plain = self.plain.uncertainty
        if not self._standardised.is_shrunk.any():
            return plain
        return ShrunkUncertainty(
            **vars(plain),
            plain=plain,
            present_covariance=self._row_covariances(),
            present_covariates=self.covariates,
            plain_share=_PLAIN_SHARE if self._is_for_planning else 0.0,
        )

    @property
    def errors(self) -> Array:
        is_shrunk = self._standardised.is_shrunk.reshape(self.task.shape)
        return np.where(is_shrunk, super().errors, self.plain.errors)

    def marginals(self) -> NormalMixture:
        standardised = self._standardised
        plain_errors = self.plain.errors.reshape(standardised.units.shape)
        deviations = standardised.units * np.sqrt(self._chain.variances.clip(0))
        deviations = np.where(standardised.is_shrunk, deviations, plain_errors)
        shape = (-1, *self.task.shape)
        return NormalMixture(self._conditional_means.reshape(shape), deviations.reshape(shape))

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw within the bounds. Entries that are not shrunk come from the plain posterior."""
        standardised = self._standardised
        for index in rng.integers(len(self._chain.means), size=_TRIES_WITHIN_BOUNDS):
            noise = conditional_noise(standardised.problem, self._chain.choices[index], rng)
            draw = self._conditional_means[index] + standardised.units * noise
            if (self._clipped(draw).ravel() == draw.ravel()).all():
                break
        is_shrunk = standardised.is_shrunk
        if (self.task.belief.free.reshape(draw.shape) & ~is_shrunk).any():
            draw = np.where(is_shrunk, draw, self.plain.sample(rng).reshape(draw.shape))
        return self._clipped(draw)

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        return self.plain.moved_to(self.mean).predictions(runs, held_out)

    @cached_property
    def rough(self) -> Posterior:
        """From a short chain, and with a covariance that allows for missed effects."""
        return type(self)(self.plain.rough, is_for_planning=True)

    @property
    def per_run(self) -> dict[str, tuple[Array, Array]]:
        return self.plain.per_run

    @property
    def remarks(self) -> list[str]:
        if not self.count:
            return self.plain.remarks
        shrunk = self._standardised.is_shrunk.sum()
        line = f"adaptive shrinkage acted on {shrunk} of {self.task.belief.free.sum()} unknowns"
        if skipped := self._standardised.is_too_vague.sum():
            line += f". It left {skipped} as the plain fit has them, since that fit is too vague"
        return [*self.plain.remarks, line]

    @property
    def fit_warnings(self) -> list[str]:
        return self.plain.fit_warnings

    @cached_property
    def _standardised(self) -> Standardised:
        return standardise(self.plain)

    @cached_property
    def _chain(self) -> Chain:
        rows, width = self._standardised.units.shape
        scans = np.clip(_WORK / (rows * width**3), _LEAST_SCANS, _MOST_SCANS)
        if self._is_for_planning:
            scans *= _PLANNING_SHARE
        return sample_chain(self._standardised.problem, int(scans))

    @cached_property
    def _conditional_means(self) -> Array:
        """The mean of θ given each draw's choices (draws × rows × d)."""
        chain = self._chain
        units = self._standardised.units
        means = self.plain.mean.reshape(units.shape) + units * chain.means
        # An entry at a spike gets that value exactly, without the rounding of the change of units.
        null = null_parameters(self.plain).reshape(units.shape)
        guess = self.task.belief.mean.reshape(units.shape)
        means = np.where(chain.choices == SPIKE, null, means)
        return np.where(chain.choices == GUESS_SPIKE, guess, means)

    def _row_covariances(self) -> Array:
        """The chain's covariance among the shrunk entries, and the plain one among the others."""
        standardised = self._standardised
        chain = self._chain
        covariance = chain.covariance.copy()
        # An entry that was at its spike in every draw might have left it in one more.
        diagonal(covariance)[...] += np.minimum(standardised.errors, 1.0) ** 2 / len(chain.means)
        if self._is_for_planning:
            covariance += missed_effect_covariance(standardised.problem, chain)
        is_shrunk = standardised.is_shrunk
        units = standardised.units * is_shrunk
        covariance = covariance * units[:, :, None] * units[:, None]

        plain = self.plain.uncertainty
        if plain.belief is not None and (plain.belief.free & ~is_shrunk).any():
            neither_is_shrunk = ~(is_shrunk[:, :, None] | is_shrunk[:, None])
            covariance += plain.covariance(self.covariates) * neither_is_shrunk
        return covariance

    def _clipped(self, parameters: Array) -> Array:
        dynamics = self.task.dynamics
        return parameters.ravel().clip(dynamics.low, dynamics.high).reshape(dynamics.shape)
