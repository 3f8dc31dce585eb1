"""A Gaussian likelihood under normal priors that change one entry at a time.

The log-likelihood of δ, which has d entries, is hᵀδ − ½ δᵀ G δ. Entry j has the prior N(mⱼ, vⱼ).
It is *pinned* at mⱼ if vⱼ = 0, and *free* otherwise. With F the free entries and P the pinned,

    Cov δ_F = (G_FF + diag 1/v)⁻¹,      E δ_F = Cov δ_F (h_F + m_F / v_F − G_FP m_P)

The sweep operator (Goodnight, 1979) keeps that inverse up to date. A change of one entry's prior
then costs O(d²), and one entry's likelihood under the others' priors costs O(d).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel

# Added to G's unit diagonal, so that features which repeat each other leave it invertible.
RIDGE = 1e-12
# Rows are short, so that passing the arrays would cost more than the arithmetic.
small_kernel = functools.partial(inner_kernel, forceinline=True)


class SweptGaussian(NamedTuple):
    """The posterior of δ under the entries' present priors.

    Attributes:
        prior_means: m (d).
        prior_variances: v (d).
        tableau: G + diag 1/v, swept on the free entries (d × d). Among those it is −Cov δ.
        right_side: hⱼ + mⱼ / vⱼ for a free entry, and mⱼ for a pinned one (d). The free entries'
            mean is −tableau · right_side.
    """

    prior_means: Array
    prior_variances: Array
    tableau: Array
    right_side: Array


def empty_gaussian(size: int) -> SweptGaussian:
    return SweptGaussian(np.zeros(size), np.zeros(size), np.zeros((size, size)), np.zeros(size))


@small_kernel
def pin_all(gaussian: SweptGaussian, gram: Array) -> None:
    """Start afresh from G, with every entry pinned at zero."""
    for j in range(len(gram)):
        for k in range(len(gram)):
            gaussian.tableau[j, k] = gram[j, k]
        gaussian.tableau[j, j] += RIDGE
        gaussian.prior_means[j] = 0.0
        gaussian.prior_variances[j] = 0.0
        gaussian.right_side[j] = 0.0


@small_kernel
def set_prior(gaussian: SweptGaussian, score: Array, j: int, mean: float, variance: float) -> None:
    """Give entry j the prior N(mean, variance). `score` is h."""
    tableau = gaussian.tableau
    if gaussian.prior_variances[j] > 0:
        _sweep(tableau, j, -1.0)
        tableau[j, j] -= 1 / gaussian.prior_variances[j]
    gaussian.prior_means[j] = mean
    gaussian.prior_variances[j] = variance
    if variance > 0:
        tableau[j, j] = max(tableau[j, j], RIDGE) + 1 / variance
        _sweep(tableau, j, 1.0)
        gaussian.right_side[j] = score[j] + mean / variance
    else:
        gaussian.right_side[j] = mean


@small_kernel
def entry_likelihood(gaussian: SweptGaussian, score: Array, j: int) -> tuple[float, float]:
    """The precision and the peak of entry j's likelihood, with the others integrated out."""
    tableau = gaussian.tableau
    explained = 0.0  # the part of hⱼ that the other entries account for
    for k in range(len(score)):
        if k != j:
            explained += tableau[j, k] * gaussian.right_side[k]
    precision = tableau[j, j]
    if gaussian.prior_variances[j] > 0:  # undo its own sweep, and take away its own prior
        explained /= -tableau[j, j]
        precision = -1 / tableau[j, j] - 1 / gaussian.prior_variances[j]
    precision = max(precision, RIDGE)
    return precision, (score[j] - explained) / precision


@small_kernel
def record_moments(gaussian: SweptGaussian, means: Array, variances: Array, total: Array) -> None:
    """Write each entry's mean and variance (d), and add the covariance to `total` (d × d)."""
    tableau = gaussian.tableau
    for j in range(len(means)):
        if gaussian.prior_variances[j] > 0:
            means[j] = 0.0
            variances[j] = -tableau[j, j]
            for k in range(len(means)):
                means[j] -= tableau[j, k] * gaussian.right_side[k]
                if gaussian.prior_variances[k] > 0:
                    total[j, k] -= tableau[j, k]
        else:
            means[j] = gaussian.prior_means[j]
            variances[j] = 0.0


@small_kernel
def _sweep(tableau: Array, j: int, direction: float) -> None:
    """Sweep the symmetric T on entry j, or undo that if `direction` is −1.

    T_ab ← T_ab − T_aj T_jb / T_jj,      T_aj ← direction · T_aj / T_jj,      T_jj ← −1 / T_jj
    """
    size = len(tableau)
    inverse = 1 / tableau[j, j]
    pivot_row = tableau[j]
    for a in range(size):
        if a != j:
            row = tableau[a]
            factor = row[j] * inverse
            for b in range(size):
                row[b] -= factor * pivot_row[b]
            row[j] = direction * factor
    for a in range(size):
        pivot_row[a] = tableau[a, j]
    pivot_row[j] = -inverse
