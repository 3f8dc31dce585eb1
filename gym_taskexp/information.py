"""From the covariates `Λ = Σ φ φᵀ` to the estimate's covariance and the predicted excess."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.prior import Belief
from gym_taskexp.task import Task

# Singular covariates get a trace of information: this share of each feature's own, and a fixed
# amount for a feature that has always been zero. Beside a constant feature, a large offset says
# nothing new, so the share is of the variation about the mean, and only rounding's of the whole.
_RIDGE = 1e-10
_UNSEEN = 1e-4
_ROUNDING = 1e-14


def row_blocks(hessian: Array, state_dim: int) -> Array:
    """The diagonal blocks (dx × dφ × dφ) of the model-task Hessian. Their sum is H̄."""
    size = len(hessian) // state_dim
    return np.einsum("iaib->iab", hessian.reshape(state_dim, size, state_dim, size)).copy()


@functools.lru_cache(maxsize=32)
def constant_feature(task: Task) -> int | None:
    """The first feature that is the same number, and not zero, wherever it is tried."""
    rng = np.random.default_rng(0)
    starts = task.draw_starts(rng, 8)
    states = starts + 0.01 * (1 + np.abs(starts)) * rng.random(starts.shape)
    inputs = task.limits.clip(0.1 * rng.standard_normal((8, task.input_dim)))
    values = task.batch_features(np.vstack([states, inputs.T]))
    found = np.flatnonzero((values == values[:, :1]).all(axis=1) & (values[:, 0] != 0))
    return int(found[0]) if len(found) else None


def positive_part(matrix: Array) -> Array:
    """`matrix` without its negative eigenvalues, judged at unit diagonal. Zero rows stay zero."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * np.outer(inverse, inverse))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)


@dataclass(frozen=True)
class Uncertainty:
    """How covariates turn into error, given the noise, the prior and `constant_feature`."""

    noise_var: Array
    belief: Belief | None = None
    constant: int | None = None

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
        trace = ridge * _RIDGE * self._variation(own, covariates) + ridge**0.5 * _ROUNDING * own
        own = np.where(own > 0, own + trace, ridge * _UNSEEN)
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

    def _variation(self, own: Array, covariates: Array) -> Array:
        """Each feature's sum of squares about its mean, where that stands clear of rounding."""
        j = self.constant
        if j is None or not covariates[j, j] > 0:
            return own
        centred = own - (covariates[j] / math.sqrt(covariates[j, j])) ** 2
        variation = np.where(centred > _ROUNDING * own, centred, own)
        variation[:, j] = 0.0
        return variation
