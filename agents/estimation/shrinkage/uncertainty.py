"""How further data would narrow a posterior that is not Gaussian."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import diagonal
from gym_taskexp.uncertainty import Uncertainty, feature_lengths


@dataclass(frozen=True, kw_only=True)
class ShrunkUncertainty(Uncertainty):
    """More covariates ΔΛ turn a row's covariance C into (C⁻¹ + ΔΛ / σ²)⁻¹.

    Whatever the posterior's shape, that bounds the covariance to expect from above, and has its
    exact derivative at ΔΛ = 0. So a design values a sure zero at next to nothing.

    Attributes:
        plain: The uncertainty without shrinkage. What that leaves undetermined stays so here.
        present_covariance: C for each row.
        present_covariates: The covariates of the data that gave C.
        plain_share: The share of the plain covariance that is mixed in.
    """

    plain: Uncertainty
    present_covariance: Array
    present_covariates: Array
    plain_share: float = 0.0

    def inverse(self, covariates: Array, ridge: float = 1.0) -> Array:
        """Each row's covariance over σ², at `covariates` that include the present ones."""
        inverse = self.present_covariance / self.noise_var[:, None, None]
        added = covariates - self.present_covariates
        if added.any():
            lengths = feature_lengths(covariates)
            scale = np.outer(lengths, lengths)  # so that units do not affect the accuracy
            scaled = inverse * scale
            # (S⁻¹ + ΔΛ)⁻¹ = (I + S ΔΛ)⁻¹ S, which holds for a singular S too.
            growth = np.eye(len(lengths)) + scaled @ (added / scale)
            inverse = np.linalg.solve(growth, scaled) / scale
        if self.plain_share:
            inverse += self.plain_share * (self.plain.inverse(covariates, ridge) - inverse)
        return inverse

    def predicted_excess(self, blocks: Array, covariates: Array) -> float:
        if self.plain.predicted_excess(blocks, covariates) == math.inf:
            return math.inf
        return 0.5 * float(np.sum(blocks * self.covariance(covariates)))

    def errors(self, covariates: Array) -> Array:
        errors = np.sqrt(np.abs(diagonal(self.covariance(covariates))))
        return np.where(np.isinf(self.plain.errors(covariates)), np.inf, errors)
