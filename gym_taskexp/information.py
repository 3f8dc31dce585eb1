"""From the covariates `Λ = Σ φ φᵀ` to the estimate's covariance and the predicted excess."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.prior import Belief

# Singular covariates get a trace of information: this share of each feature's own, and a fixed
# amount for a feature that has always been zero.
_RIDGE = 1e-10
_UNSEEN = 1e-4


def row_blocks(hessian: Array, state_dim: int) -> Array:
    """The diagonal blocks (dx × dφ × dφ) of the model-task Hessian. Their sum is H̄."""
    size = len(hessian) // state_dim
    return np.einsum("iaib->iab", hessian.reshape(state_dim, size, state_dim, size)).copy()


def positive_part(matrix: Array) -> Array:
    """`matrix` without its negative eigenvalues, judged at unit diagonal. Zero rows stay zero."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * np.outer(inverse, inverse))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


@dataclass(frozen=True)
class Uncertainty:
    """How covariates turn into error, given each state's noise and the prior."""

    noise_var: Array
    belief: Belief | None = None

    def inverse(self, covariates: Array, ridge: float = 1.0) -> Array:
        """(Λ + σᵢ² · prior precision)⁻¹ for each row i of `A`, with zeros at known entries."""
        size = len(covariates)
        diagonal = np.arange(size)
        precision = np.repeat(covariates[None], len(self.noise_var), axis=0)
        free = np.ones((len(precision), size, 1), dtype=bool)
        if self.belief is not None:
            free = self.belief.free[:, :, None]
            precision[:, diagonal, diagonal] += self.noise_var[:, None] * self.belief.precision
        own = precision[:, diagonal, diagonal]
        own = np.where(own > 0, own * (1 + ridge * _RIDGE), ridge * _UNSEEN)
        # At unit diagonal, the features' units do not affect the accuracy.
        scale = free / np.sqrt(own)[:, :, None]
        scale = scale * scale.transpose(0, 2, 1)
        precision *= scale
        precision[:, diagonal, diagonal] = 1.0
        return np.linalg.inv(precision) * scale

    def covariance(self, covariates: Array, ridge: float = 1.0) -> Array:
        """The covariance of each row of the estimate: σᵢ² Λ⁻¹ when there is no prior."""
        return self.noise_var[:, None, None] * self.inverse(covariates, ridge)

    def predicted_excess(self, blocks: Array, covariates: Array) -> float:
        """½ Σᵢ tr(𝓗ᵢ Cᵢ), which is (σ²/2) tr(H̄ Λ⁻¹); inf if a direction that matters is unseen."""
        coarse, fine = (
            0.5 * float(np.sum(blocks * self.covariance(covariates, ridge))) for ridge in (1, 0.01)
        )
        # A value that depends on the ridge rests on the ridge, not on the data.
        return fine if fine <= 1.5 * coarse else math.inf
