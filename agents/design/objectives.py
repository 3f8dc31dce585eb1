"""Design objectives: smooth functions Φ of the covariates Λ, to be minimised.

Given an `Uncertainty`, they allow for each state's noise σᵢ² and for the prior, so that a design
spends nothing on what is known. Row i of the estimate then has the covariance Cᵢ = σᵢ² Sᵢ, where
Sᵢ = (Λ + σᵢ² · prior precision)⁻¹. Without one, they are the textbook criteria of Λ⁻¹.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import diagonal
from gym_taskexp.problem import ControlProblem
from gym_taskexp.uncertainty import Uncertainty

UNIT_NOISE = Uncertainty(np.ones(1))  # one row and no prior, so that C = Λ⁻¹


def error_units(task: ControlProblem, parameters: Array) -> Array:
    """What each error is measured in, by a design that knows no task.

    The entries of a matrix `A` count as they are. Physical parameters have units of their own, so
    their errors are relative: to their size, or to their spread if that is larger.
    """
    if parameters.ndim == 2:
        return np.ones(task.dynamics.blocks[1])
    units = np.maximum(np.abs(parameters), task.dynamics.spread)
    return np.where(units > 0, units, 1.0)


class Objective(ABC):
    """A function Φ of the covariates Λ, which a design minimises.

    A subclass writes `value` and `gradient`. A planner is rewarded with tr(M Λ) of its own episode,
    for M = −∇Φ.

    Example:
        >>> import numpy as np
        >>> class FirstFeature(Objective):
        ...     def value(self, covariates):
        ...         return -float(covariates[0, 0])
        ...
        ...     def gradient(self, covariates):
        ...         gradient = np.zeros_like(covariates)
        ...         gradient[0, 0] = -1.0
        ...         return gradient
        >>> FirstFeature().value(np.diag([2.0, 5.0]))
        -2.0
    """

    @abstractmethod
    def value(self, covariates: Array) -> float:
        """Return Φ(Λ).

        Args:
            covariates: Λ, a square matrix over the features or the parameters.
        """

    @abstractmethod
    def gradient(self, covariates: Array) -> Array:
        """Return ∇Φ(Λ), in the shape of Λ.

        Args:
            covariates: Λ, a square matrix over the features or the parameters.
        """


@dataclass(frozen=True, eq=False)
class WeightedTrace(Objective):
    """tr(H̄ Λ⁻¹): task-driven design, and A-optimal design when H̄ = I.

    Args:
        hessian: H̄ (dφ × dφ), or one such block for each state.
        uncertainty: The noise and the prior, such as `agent.posterior.uncertainty`.

    Example:
        >>> import numpy as np
        >>> round(WeightedTrace(np.diag([6.0, 1.0])).value(np.diag([2.0, 4.0])), 6)
        3.25
    """

    hessian: Array
    uncertainty: Uncertainty = UNIT_NOISE

    def value(self, covariates: Array) -> float:
        """Return Σᵢ tr(𝓗ᵢ Cᵢ), where Cᵢ is the covariance of the estimate's row i.

        Args:
            covariates: Λ.
        """
        return float(np.sum(self.hessian * self.uncertainty.covariance(covariates)))

    def gradient(self, covariates: Array) -> Array:
        """Return −Σᵢ σᵢ² Sᵢ 𝓗ᵢ Sᵢ, where Sᵢ is Λ⁻¹ if there is no prior.

        Args:
            covariates: Λ.
        """
        inverse = self.uncertainty.inverse(covariates)
        terms = inverse @ self.hessian @ inverse
        return -np.sum(self.uncertainty.noise_var[:, None, None] * terms, axis=0)


@dataclass(frozen=True, eq=False)
class LogDeterminant(Objective):
    """−log det Λ: D-optimal design.

    Args:
        uncertainty: The noise and the prior, such as `agent.posterior.uncertainty`.

    Example:
        >>> import numpy as np
        >>> round(LogDeterminant().value(np.diag([np.e, np.e])), 6)
        -2.0
    """

    uncertainty: Uncertainty = UNIT_NOISE

    def value(self, covariates: Array) -> float:
        """Return Σᵢ log det Cᵢ, over the unknown entries of each row i of the estimate.

        Args:
            covariates: Λ.
        """
        covariance = self.uncertainty.covariance(covariates)
        # A known entry has no variance. A 1 in its place leaves the determinant to the others.
        variances = diagonal(covariance)
        variances[variances == 0] = 1.0
        return float(np.linalg.slogdet(covariance).logabsdet.sum())

    def gradient(self, covariates: Array) -> Array:
        """Return −Σᵢ Sᵢ, where Sᵢ is Λ⁻¹ if there is no prior.

        Args:
            covariates: Λ.
        """
        return -self.uncertainty.inverse(covariates).sum(axis=0)


@dataclass(frozen=True, eq=False)
class SmallestEigenvalue(Objective):
    """(tr Λ⁻ᵖ)^(1/p), a smooth form of 1/λmin: E-optimal design.

    Args:
        uncertainty: The noise and the prior, such as `agent.posterior.uncertainty`.
        sharpness: p. The larger it is, the nearer the objective is to 1/λmin.
        units: What each parameter's error is measured in.

    Example:
        >>> import numpy as np
        >>> round(SmallestEigenvalue(sharpness=50).value(np.diag([2.0, 10.0])), 6)
        0.5
    """

    uncertainty: Uncertainty = UNIT_NOISE
    sharpness: float = 4.0
    units: Array | float = 1.0

    def value(self, covariates: Array) -> float:
        """Return the p-norm of the eigenvalues c of the estimate's covariance.

        Args:
            covariates: Λ.
        """
        eigenvalues, _ = self._covariance_spectrum(covariates)
        return self._norm(eigenvalues)

    def gradient(self, covariates: Array) -> Array:
        """Return −Σ (c/Φ)ᵖ⁻¹ (c²/σ²) v vᵀ, over the covariance's eigenvalues c and eigenvectors v.

        Args:
            covariates: Λ.
        """
        eigenvalues, eigenvectors = self._covariance_spectrum(covariates)
        norm_gradient = (eigenvalues / self._norm(eigenvalues)) ** (self.sharpness - 1)
        weights = norm_gradient * eigenvalues**2 / self.uncertainty.noise_var[:, None]
        gradient = -np.einsum("iak,ik,ibk->ab", eigenvectors, weights, eigenvectors)
        return np.asarray(gradient * np.outer(self.units, self.units))

    def _covariance_spectrum(self, covariates: Array) -> tuple[Array, Array]:
        covariance = self.uncertainty.covariance(covariates) / np.outer(self.units, self.units)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        return eigenvalues.clip(0), eigenvectors

    def _norm(self, eigenvalues: Array) -> float:
        """Taken relative to the largest, so that no power overflows. It is never zero."""
        largest = eigenvalues.max() + 1e-300
        relative_norm = np.sum((eigenvalues / largest) ** self.sharpness) ** (1 / self.sharpness)
        return float(largest * max(relative_norm, 1.0))


@dataclass(frozen=True, eq=False)
class Regularised(Objective):
    """Φ(Λ + offset)."""

    objective: Objective
    offset: Array

    def value(self, covariates: Array) -> float:
        return self.objective.value(covariates + self.offset)

    def gradient(self, covariates: Array) -> Array:
        return self.objective.gradient(covariates + self.offset)
