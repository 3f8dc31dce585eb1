"""From covariates to the estimate's covariance, and from that to the excess cost to expect."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import diagonal, transposed
from gym_taskexp.prior import Belief

# Singular covariates get a trace of information, the ridge. It is a share of each feature's own.
_REGRESSION_RIDGE = 1e-10
FILTER_RIDGE = 1e-8  # the filter's information comes from differences, and has their error
_ROUNDING = 1e-14
_UNEXCITED_INFORMATION = 1e-4  # for a feature that has always been zero
# A result that grows by more than this factor when the ridge shrinks rests on the ridge, and not
# on the data.
RIDGE_SENSITIVITY = 1.5
SMALL_RIDGE = 0.01  # times the usual one
# A Hessian ignores a direction if its terms along it cancel to this share of their size.
_INDIFFERENT = 0.02
# A parameter takes part in a direction if it has this share of the direction's largest entry.
_TAKES_PART = 1e-3


@dataclass(frozen=True)
class Uncertainty:
    """How covariates Λ turn into error in θ, which has one row for each entry of `noise_var`.

    Attributes:
        noise_var: Each row's σ².
        belief: The prior, if there is one.
        constant: The index of a constant feature, if there is one.
        ridge: The share of its own information that each feature gets as a ridge.
        blind: The directions in θ, one a column, that no experiment can identify. `belief` holds
            one parameter still for each.
    """

    noise_var: Array
    belief: Belief | None = None
    constant: int | None = None
    ridge: float = _REGRESSION_RIDGE
    blind: Array | None = None

    def inverse(self, covariates: Array, ridge: float = 1.0) -> Array:
        """(Λ + σᵢ² · prior precision)⁻¹ for each row i, with zeros at known entries.

        `ridge` multiplies the usual ridge.
        """
        rows = len(self.noise_var)
        belief = self.belief
        if belief is None or (belief.free.all() and not belief.precision.any()):
            same_for_all = self._inverted(covariates[None].copy(), covariates, True, ridge)
            return same_for_all.repeat(rows, axis=0)
        precisions = np.repeat(covariates[None], rows, axis=0)
        diagonal(precisions)[...] += self.noise_var[:, None] * belief.precision
        return self._inverted(precisions, covariates, belief.free, ridge)

    def covariance(self, covariates: Array, ridge: float = 1.0) -> Array:
        """The covariance of each row of the estimate: σᵢ² Λ⁻¹ when there is no prior."""
        return self.noise_var[:, None, None] * self.inverse(covariates, ridge)

    def predicted_excess(self, blocks: Array, covariates: Array) -> float:
        """½ Σᵢ tr(𝓗ᵢ Cᵢ), which is (σ²/2) tr(H̄ Λ⁻¹); inf if a direction that matters is unseen."""
        if self.blind is not None:
            curvatures = np.einsum("ak,ab,bk->k", self.blind, blocks[0], self.blind)
            uncancelled = np.abs(np.diag(blocks[0])) @ self.blind**2
            if (curvatures > _INDIFFERENT * uncancelled).any():
                return math.inf
        coarse = 0.5 * float(np.sum(blocks * self.covariance(covariates)))
        fine = 0.5 * float(np.sum(blocks * self.covariance(covariates, SMALL_RIDGE)))
        return fine if fine <= RIDGE_SENSITIVITY * coarse else math.inf

    def errors(self, covariates: Array) -> Array:
        """Standard errors, rows × width: 0 if known, and inf where the data do not determine θ."""
        coarse = diagonal(self.covariance(covariates))
        fine = diagonal(self.covariance(covariates, SMALL_RIDGE))
        errors = np.where(fine <= RIDGE_SENSITIVITY * coarse, np.sqrt(np.abs(fine)), np.inf)
        if self.blind is not None and self.blind.size:
            shares = np.abs(self.blind) * np.sqrt(np.abs(np.diag(covariates)))[:, None]
            is_unidentifiable = (shares > _TAKES_PART * shares.max(axis=0)).any(axis=1)
            errors[0, is_unidentifiable] = np.inf
        return errors

    def _inverted(
        self, precisions: Array, covariates: Array, is_free: Array | bool, ridge: float
    ) -> Array:
        """Add the ridge to `precisions`, which it overwrites, and invert the free entries' part."""
        information = diagonal(precisions)
        variation = self._variation(information, covariates)
        padding = ridge * self.ridge * variation + ridge**0.5 * _ROUNDING * information
        padded = np.where(information > 0, information + padding, ridge * _UNEXCITED_INFORMATION)
        # At unit diagonal, the features' units do not affect the accuracy.
        inverse_lengths = (is_free / np.sqrt(padded))[:, :, None]
        scale = inverse_lengths * transposed(inverse_lengths)
        precisions *= scale
        diagonal(precisions)[...] = 1.0
        return np.asarray(np.linalg.inv(precisions) * scale)

    def _variation(self, information: Array, covariates: Array) -> Array:
        """Each feature's sum of squares about its mean, where that stands clear of rounding.

        Beside a constant feature, a large offset says nothing new, and must not enlarge the ridge.
        """
        constant = self.constant
        if constant is None or not covariates[constant, constant] > 0:
            return information
        of_mean = (covariates[constant] / math.sqrt(covariates[constant, constant])) ** 2
        centred = information - of_mean
        variation = np.where(centred > _ROUNDING * information, centred, information)
        variation[:, constant] = 0.0
        return variation


def feature_lengths(covariates: Array) -> Array:
    """√Λⱼⱼ, or 1 for a feature that has always been zero."""
    squares = np.diag(covariates)
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def open_directions(information: Array, among: Array) -> Array:
    """The directions in θ, one a column, that the filter's `information` says nothing about.

    `among` marks the parameters that they may move.
    """
    block = information[np.ix_(among, among)]
    lengths = feature_lengths(block)
    eigenvalues, eigenvectors = np.linalg.eigh(block / np.outer(lengths, lengths))
    is_open = eigenvalues < 2 * FILTER_RIDGE
    directions = np.zeros((len(among), is_open.sum()))
    directions[among] = eigenvectors[:, is_open] / lengths[:, None]
    return directions


def row_blocks(hessian: Array, state_dim: int) -> Array:
    """The diagonal blocks (dx × dφ × dφ) of the model-task Hessian. Their sum is H̄."""
    size = len(hessian) // state_dim
    return np.einsum("iaib->iab", hessian.reshape(state_dim, size, state_dim, size)).copy()
