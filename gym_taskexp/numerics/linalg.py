"""Linear algebra on covariances and information matrices, or on stacks of them.

Their variables come in any units, so each matrix is scaled to a unit diagonal before it is
factorised. The results are then as accurate in one choice of units as in another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array

# An information below this is no more than the rounding of the differences that gave it.
_LEAST_INFORMATION = 1e-10
_LEAST_EIGENVALUE = 1e-14


def diagonal(matrices: Array) -> Array:
    """A view of the diagonals, which can be written to."""
    return np.einsum("...ii->...i", matrices)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def symmetrised(matrices: Array) -> Array:
    return (matrices + transposed(matrices)) / 2


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """R and s with M = diag(s) R diag(s), where s² is |diag M|. A row with s = 0 is zero in R."""
    scale = np.sqrt(np.abs(diagonal(matrices)))
    inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    return matrices * inverse[..., :, None] * inverse[..., None, :], scale


def covariance_root(covariances: Array) -> Array:
    """L with L Lᵀ = C. C may be singular, and what rounding has made negative counts as zero."""
    correlations, deviations = unit_diagonal(covariances)
    values, vectors = np.linalg.eigh(correlations)
    return deviations[..., :, None] * vectors * np.sqrt(values.clip(0))[..., None, :]


def positive_part(matrices: Array) -> Array:
    """The symmetric part, without its negative eigenvalues. Zero rows stay zero."""
    root = covariance_root(symmetrised(matrices))
    return root @ transposed(root)


def is_definite(matrices: Array) -> bool:
    """Whether all are positive definite beyond rounding."""
    if not (diagonal(matrices) > 0).all():
        return False
    return bool(np.linalg.eigvalsh(unit_diagonal(matrices)[0]).min() > _LEAST_EIGENVALUE)


def solve_damped(information: Array, right: Array, damping: float = 1e-10) -> Array:
    """X with (F + damping · diag F) X = right. A variable with no information does no harm."""
    scale = np.sqrt(np.abs(diagonal(information)) + _LEAST_INFORMATION)[..., None]
    unit = information / scale / transposed(scale)
    diagonal(unit)[...] = 1 + damping
    return np.asarray(np.linalg.solve(unit, right / scale) / scale)


class Elimination(NamedTuple):
    """What is left of an information matrix once some nuisance parameters are estimated too.

    complement: A − Bᵀ D⁻¹ B, the information about the parameters that are kept.
    gain: D⁻¹ B. If those move by δ, the best nuisance parameters move by −gain δ.
    """

    complement: Array
    gain: Array


def schur_complement(
    kept: Array, cross: Array, nuisance: Array, damping: float = 1e-10
) -> Elimination:
    """Eliminate the nuisance parameters from the information [[A, Bᵀ], [B, D]].

    `kept` is A (… × n × n), `cross` is B (… × m × n) and `nuisance` is D (… × m × m). If B and D
    have one more leading axis than A, it counts groups of nuisance parameters that are independent
    of each other, as those of different runs are. `damping` is as for `solve_damped`.
    """
    gain = solve_damped(nuisance, cross, damping)
    if cross.ndim > kept.ndim:
        explained = np.einsum("g...ma,g...mb->...ab", cross, gain)
    else:
        explained = transposed(cross) @ gain
    return Elimination(kept - explained, gain)
