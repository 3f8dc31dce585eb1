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
from gym_taskexp.problem import ControlProblem

PLAIN = Uncertainty(np.ones(1))


def error_units(task: ControlProblem, parameters: Array) -> Array:
    """What each error is measured in, by a design that knows no task.

    The entries of `A` count as they are. Physical parameters have units of their own, so their
    errors are relative: to their size, or to their spread if that is larger.
    """
    if parameters.ndim == 2:
        return np.ones(task.dynamics.blocks[1])
    units = np.maximum(np.abs(parameters), task.dynamics.spread)
    return np.where(units > 0, units, 1.0)


class Objective(ABC):
    """Φ(Λ). A planner is rewarded with tr(M Λ) of its own episode, for M = −∇Φ."""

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
    """(tr Λ⁻ᵖ)^(1/p), which tends to 1/λmin as `sharpness` p grows: E-optimal design.

    Each parameter's error counts in its own of `units`.
    """

    uncertainty: Uncertainty = PLAIN
    sharpness: float = 4.0
    units: Array | float = 1.0

    def value(self, covariates: Array) -> float:
        return self._spectrum(covariates)[0]

    def gradient(self, covariates: Array) -> Array:
        norm, values, vectors = self._spectrum(covariates)
        slopes = (values / norm) ** (self.sharpness - 1) * values**2
        slopes /= self.uncertainty.noise_var[:, None]
        gradient = -np.einsum("iak,ik,ibk->ab", vectors, slopes, vectors)
        return np.asarray(gradient * np.outer(self.units, self.units))

    def _spectrum(self, covariates: Array) -> tuple[float, Array, Array]:
        covariance = self.uncertainty.covariance(covariates) / np.outer(self.units, self.units)
        values, vectors = np.linalg.eigh(covariance)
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
