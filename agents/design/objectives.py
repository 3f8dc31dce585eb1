"""Smooth functions of the covariates Λ, to be minimised.

Given an `Uncertainty`, they allow for each state's noise and for the prior, so that a design
spends nothing on what is known. Without one, they are the textbook criteria of Λ⁻¹.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.information import Uncertainty

PLAIN = Uncertainty(np.ones(1))


class Objective(ABC):
    """Φ(Λ). A planner is rewarded with φᵀ M φ, for M = −∇Φ."""

    @abstractmethod
    def value(self, covariates: Array) -> float: ...

    @abstractmethod
    def gradient(self, covariates: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class WeightedTrace(Objective):
    """tr(H̄ Λ⁻¹): task-driven design, and A-optimal design when H̄ = I.

    `hessian` is dφ × dφ, or one such block for each state.
    """

    hessian: Array
    uncertainty: Uncertainty = PLAIN

    def value(self, covariates: Array) -> float:
        return float(np.sum(self.hessian * self.uncertainty.covariance(covariates)))

    def gradient(self, covariates: Array) -> Array:
        inverse = self.uncertainty.inverse(covariates)
        terms = inverse @ self.hessian @ inverse
        return -np.sum(self.uncertainty.noise_var[:, None, None] * terms, axis=0)


@dataclass(frozen=True, eq=False)
class LogDeterminant(Objective):
    """−log det Λ: D-optimal design."""

    uncertainty: Uncertainty = PLAIN

    def value(self, covariates: Array) -> float:
        covariance = self.uncertainty.covariance(covariates)
        known = np.einsum("ijj->ij", covariance) == 0
        padding = known[:, :, None] * np.eye(len(covariates))
        return float(np.linalg.slogdet(covariance + padding).logabsdet.sum())

    def gradient(self, covariates: Array) -> Array:
        return -self.uncertainty.inverse(covariates).sum(axis=0)


@dataclass(frozen=True, eq=False)
class SmallestEigenvalue(Objective):
    """(tr Λ⁻ᵖ)^(1/p), which tends to 1/λmin as `sharpness` p grows: E-optimal design."""

    uncertainty: Uncertainty = PLAIN
    sharpness: float = 4.0

    def value(self, covariates: Array) -> float:
        return self._spectrum(covariates)[0]

    def gradient(self, covariates: Array) -> Array:
        norm, values, vectors = self._spectrum(covariates)
        slopes = (values / norm) ** (self.sharpness - 1) * values**2
        slopes /= self.uncertainty.noise_var[:, None]
        return -np.einsum("iak,ik,ibk->ab", vectors, slopes, vectors)

    def _spectrum(self, covariates: Array) -> tuple[float, Array, Array]:
        values, vectors = np.linalg.eigh(self.uncertainty.covariance(covariates))
        values, top = values.clip(0), values.max() + 1e-300
        norm = top * np.sum((values / top) ** self.sharpness) ** (1 / self.sharpness)
        return max(float(norm), top), values, vectors


@dataclass(frozen=True, eq=False)
class Regularised(Objective):
    """Φ(Λ + offset)."""

    objective: Objective
    offset: Array

    def value(self, covariates: Array) -> float:
        return self.objective.value(covariates + self.offset)

    def gradient(self, covariates: Array) -> Array:
        return self.objective.gradient(covariates + self.offset)
