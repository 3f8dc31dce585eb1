"""From runs to their covariates, and from those to the estimate's covariance and its cost.

The covariates are `Λ = Σ φ φᵀ` for a model with regressors, and else the Fisher information in θ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Model
from gym_taskexp.models.simulation import excited_runs
from gym_taskexp.prior import Belief
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajectory import Trajectory

# Singular covariates get a trace of information: this share of each feature's own, and a fixed
# amount for a feature that has always been zero. Beside a constant feature, a large offset says
# nothing new, so the share is of the variation about the mean, and only rounding's of the whole.
_RIDGE = 1e-10
_UNSEEN = 1e-4
_ROUNDING = 1e-14
_FILTER_RIDGE = 1e-8  # the filter's information comes from differences, and has their error
# A Hessian ignores a direction if its terms along it cancel to this share of their size.
_INDIFFERENT = 0.02


def covariates_of(task: ControlProblem, model: Model, runs: Sequence[Trajectory]) -> Array:
    """The information in `runs`, if `model` is the truth."""
    dynamics, runs = task.dynamics, [run for run in runs if len(run)]
    if not runs:
        return np.zeros((dynamics.blocks[1],) * 2)
    if dynamics.is_regression:
        features = np.vstack([dynamics.features_of(run) for run in runs])
        features = features[~np.isnan(features[:, 0])]
        return features.T @ features
    likelihood = Likelihood(dynamics, runs, model.parameters)
    return likelihood.covariates(likelihood.values(model))


def uncertainty_at(task: ControlProblem, model: Model, seen: Array | float = 0.0) -> Uncertainty:
    """How covariates turn into error near `model`, for which some data have given `seen`."""
    dynamics = task.dynamics
    if dynamics.is_regression:
        # Without noise every design is perfect; a trace of it keeps designs comparable.
        return Uncertainty(np.maximum(model.noise_var, 1e-30), task.belief, constant_feature(task))
    mean, precision, free = (part.ravel() for part in task.belief)
    free, known = free & ~dynamics.per_run, seen + np.diag(precision)
    blind = open_directions(known, free)
    if blind.size:
        possible = covariates_of(
            task, model, excited_runs(dynamics, model, np.random.default_rng(0))
        )
        # One that never shows may yet show elsewhere, as a hill that the rig has not met does.
        blind = open_directions(known + possible, free & (np.diag(known + possible) > 0))
        # Holding one parameter for each direction changes nothing that can be seen.
        scale = np.sqrt(np.diag(known + possible))[:, None]
        free[qr((blind * scale).T, pivoting=True)[2][: blind.shape[1]] if blind.size else []] = (
            False
        )
    belief = Belief(mean[None], precision[None], free[None])
    return Uncertainty(np.ones(1), belief, None, _FILTER_RIDGE, blind)


def open_directions(information: Array, among: Array) -> Array:
    """The directions in θ, one a column, that the filter's `information` says nothing about."""
    own = np.diag(information)[among]
    scale = np.sqrt(np.where(own > 0, own, 1.0))
    values, vectors = np.linalg.eigh(information[np.ix_(among, among)] / np.outer(scale, scale))
    directions = np.zeros((len(among), int(np.sum(values < 2 * _FILTER_RIDGE))))
    directions[among] = vectors[:, : directions.shape[1]] / scale[:, None]
    return directions


def row_blocks(hessian: Array, state_dim: int) -> Array:
    """The diagonal blocks (dx × dφ × dφ) of the model-task Hessian. Their sum is H̄."""
    size = len(hessian) // state_dim
    return np.einsum("iaib->iab", hessian.reshape(state_dim, size, state_dim, size)).copy()


@functools.lru_cache(maxsize=32)
def constant_feature(task: ControlProblem) -> int | None:
    """The first feature that is the same number, and not zero, wherever it is tried."""
    rng = np.random.default_rng(0)
    starts = task.draw_starts(rng, 8)
    states = starts + 0.01 * (1 + np.abs(starts)) * rng.random(starts.shape)
    inputs = task.limits.clip(0.1 * rng.standard_normal((8, task.input_dim)))
    values = task.batch_features(np.vstack([states, inputs.T]))
    found = np.flatnonzero((values == values[:, :1]).all(axis=1) & (values[:, 0] != 0))
    return int(found[0]) if len(found) else None


@dataclass(frozen=True)
class Uncertainty:
    """How covariates turn into error, given the noise, the prior and `constant_feature`.

    blind: directions in θ, one a column, that no experiment can see. `belief` holds them still.
    """

    noise_var: Array
    belief: Belief | None = None
    constant: int | None = None
    ridge: float = _RIDGE
    blind: Array | None = None

    def inverse(self, covariates: Array, ridge: float = 1.0) -> Array:
        """(Λ + σᵢ² · prior precision)⁻¹ for each row i of `A`, with zeros at known entries."""
        size = len(covariates)
        diagonal = np.arange(size)
        belief = self.belief  # without which all rows have the same
        is_plain = belief is None or (belief.free.all() and not belief.precision.any())
        precision = np.repeat(covariates[None], 1 if is_plain else len(self.noise_var), axis=0)
        free = np.ones((1, size, 1), dtype=bool)
        if belief is not None and not is_plain:
            free = belief.free[:, :, None]
            precision[:, diagonal, diagonal] += self.noise_var[:, None] * belief.precision
        own = precision[:, diagonal, diagonal]
        trace = ridge * self.ridge * self._variation(own, covariates) + ridge**0.5 * _ROUNDING * own
        own = np.where(own > 0, own + trace, ridge * _UNSEEN)
        # At unit diagonal, the features' units do not affect the accuracy.
        scale = free / np.sqrt(own)[:, :, None]
        scale = scale * scale.transpose(0, 2, 1)
        precision *= scale
        precision[:, diagonal, diagonal] = 1.0
        inverse: Array = np.linalg.inv(precision) * scale
        return inverse.repeat(len(self.noise_var), axis=0) if is_plain else inverse

    def covariance(self, covariates: Array, ridge: float = 1.0) -> Array:
        """The covariance of each row of the estimate: σᵢ² Λ⁻¹ when there is no prior."""
        return self.noise_var[:, None, None] * self.inverse(covariates, ridge)

    def predicted_excess(self, blocks: Array, covariates: Array) -> float:
        """½ Σᵢ tr(𝓗ᵢ Cᵢ), which is (σ²/2) tr(H̄ Λ⁻¹); inf if a direction that matters is unseen."""
        if self.blind is not None:
            bend = np.einsum("ak,ab,bk->k", self.blind, blocks[0], self.blind)
            if (bend > _INDIFFERENT * np.abs(np.diag(blocks[0])) @ self.blind**2).any():
                return math.inf
        coarse, fine = (
            0.5 * float(np.sum(blocks * self.covariance(covariates, ridge))) for ridge in (1, 0.01)
        )
        # A value that depends on the ridge rests on the ridge, not on the data.
        return fine if fine <= 1.5 * coarse else math.inf

    def errors(self, covariates: Array) -> Array:
        """Standard errors, rows × width: 0 if known, and inf where the data do not determine θ."""
        coarse, fine = (np.einsum("ijj->ij", self.covariance(covariates, r)) for r in (1.0, 0.01))
        errors = np.where(fine <= 1.5 * coarse, np.sqrt(np.abs(fine)), np.inf)
        if self.blind is not None and self.blind.size:
            moves = np.abs(self.blind) * np.sqrt(np.abs(np.diag(covariates)))[:, None]
            errors[0, (moves > 1e-3 * moves.max(axis=0)).any(axis=1)] = np.inf
        return errors

    def _variation(self, own: Array, covariates: Array) -> Array:
        """Each feature's sum of squares about its mean, where that stands clear of rounding."""
        j = self.constant
        if j is None or not covariates[j, j] > 0:
            return own
        centred = own - (covariates[j] / math.sqrt(covariates[j, j])) ** 2
        variation = np.where(centred > _ROUNDING * own, centred, own)
        variation[:, j] = 0.0
        return variation
