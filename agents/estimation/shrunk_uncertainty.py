"""How further data would narrow a posterior that is not Gaussian."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.information import Uncertainty


@dataclass(frozen=True, kw_only=True)
class ShrunkUncertainty(Uncertainty):
    """For a posterior whose rows have the covariance `settled` once the covariates are `seen`.

    More covariates ΔΛ leave (C⁻¹ + ΔΛ / σ²)⁻¹. Whatever the posterior's shape, that bounds the
    covariance to expect from above, and has its exact slope at ΔΛ = 0. So a design values a settled
    zero at next to nothing, and an entry in doubt at its whole doubt.

    plain: the same without shrinkage. What that finds open is open here too.
    doubt: the share of `plain` that is mixed in.
    """

    plain: Uncertainty
    settled: Array
    seen: Array
    doubt: float = 0.0

    def inverse(self, covariates: Array, ridge: float = 1.0) -> Array:
        """`covariates` include those that were `seen`."""
        inverse = self.settled / self.noise_var[:, None, None]
        if (news := covariates - self.seen).any():
            own = np.diag(covariates)
            lengths = np.sqrt(np.where(own > 0, own, 1.0))
            scale = np.outer(lengths, lengths)  # so that units do not affect the accuracy
            inverse = inverse * scale
            inverse = np.linalg.solve(np.eye(len(own)) + inverse @ (news / scale), inverse) / scale
        if self.doubt:
            inverse += self.doubt * (self.plain.inverse(covariates, ridge) - inverse)
        return inverse

    def predicted_excess(self, blocks: Array, covariates: Array) -> float:
        if self.plain.predicted_excess(blocks, covariates) == math.inf:
            return math.inf
        return 0.5 * float(np.sum(blocks * self.covariance(covariates)))

    def errors(self, covariates: Array) -> Array:
        own = np.sqrt(np.abs(np.einsum("ijj->ij", self.covariance(covariates))))
        return np.where(np.isinf(self.plain.errors(covariates)), np.inf, own)
