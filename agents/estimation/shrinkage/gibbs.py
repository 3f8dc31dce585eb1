"""Collapsed Gibbs sampling of a `SamplingProblem`.

Each entry of δ takes its prior from one of several components, with weights that its group shares.
δ and the weights are integrated out, so the chain moves over the entries' *choices* alone. Given
all the other choices, an entry whose likelihood has the precision p and the peak y chooses k with

    P(k) ∝ nₖ · plausibilityₖ · N(y; meanₖ, varianceₖ + 1/p)

where nₖ is the Dirichlet concentration plus the number of others in its group that chose k. A
*scan* redraws every entry once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.estimation.shrinkage.sampling_problem import (
    NOT_SAMPLED,
    SPIKE,
    MixturePrior,
    SamplingProblem,
)
from agents.estimation.shrinkage.sweep_operator import (
    RIDGE,
    SweptGaussian,
    empty_gaussian,
    entry_likelihood,
    pin_all,
    record_moments,
    set_prior,
    small_kernel,
)
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel
from gym_taskexp.numerics.linalg import diagonal, transposed

_SIGNIFICANT = 3.0  # standard errors from its spike, at which an entry starts out free
_MOST_STORED = 1_000_000  # draws × entries
_BURN_IN = 0.25  # of the scans that follow it


class Chain(NamedTuple):
    """The stored draws, latest first.

    Attributes:
        choices: Each entry's component (draws × rows × d).
        means: The mean of δ given those choices, in the same shape.
        variances: The variance of δ given those choices, in the same shape.
        covariance: Each row's posterior covariance, over all draws (rows × d × d).
    """

    choices: NDArray[np.int8]
    means: Array
    variances: Array
    covariance: Array


class _ChainState(NamedTuple):
    choices: NDArray[np.int8]  # rows × d
    counts: Array  # n (groups × components)
    gaussian: SweptGaussian  # of the row that is being scanned
    exponents: Array  # scratch (components)
    cumulative_odds: Array  # scratch (components)


def sample_chain(problem: SamplingProblem, scans: int) -> Chain:
    """Run `scans` scans after a burn-in. The seed is fixed, so equal data give an equal chain."""
    problem.check()
    if scans < 1:
        raise ValueError(f"scans is {scans}: give 1 or more")
    rows, size, components = problem.prior.means.shape
    draws = min(scans, max(_MOST_STORED // (rows * size), 1))
    stride = scans // draws
    all_scans = int((1 + _BURN_IN) * draws * stride)
    uniforms = np.random.default_rng(0).random((all_scans, rows, size), dtype=np.float32)
    state = _ChainState(
        choices=np.full((rows, size), components - 1, dtype=np.int8),
        counts=problem.prior.concentration.copy(),
        gaussian=empty_gaussian(size),
        exponents=np.empty(components),
        cumulative_odds=np.empty(components),
    )
    chain = Chain(
        choices=np.zeros((draws, rows, size), dtype=np.int8),
        means=np.zeros((draws, rows, size)),
        variances=np.zeros((draws, rows, size)),
        covariance=np.zeros((rows, size, size)),
    )
    _run_chain(problem, uniforms, stride, state, chain)

    # The law of total covariance. The kernel has summed the covariances within the draws.
    deviations = (chain.means - chain.means.mean(axis=0)).transpose(1, 0, 2)
    between_draws = transposed(deviations) @ deviations
    return chain._replace(covariance=(chain.covariance + between_draws) / draws)


def conditional_noise(
    problem: SamplingProblem, choices: NDArray[np.int8], rng: np.random.Generator
) -> Array:
    """A draw of δ less its mean, given each entry's choice."""
    variances = np.take_along_axis(problem.prior.variances, choices[..., None], axis=2)[..., 0]
    is_free = variances > 0
    precision = problem.gram * (is_free[:, :, None] & is_free[:, None])
    diagonal(precision)[...] += RIDGE + 1 / np.where(is_free, variances, 1.0)
    # With precision = L Lᵀ, L⁻ᵀ z has the covariance that is wanted, which is never formed.
    factor = np.linalg.cholesky(precision)
    noise = rng.standard_normal((*is_free.shape, 1))
    return np.linalg.solve(transposed(factor), noise)[..., 0] * is_free


@inner_kernel
def _run_chain(
    problem: SamplingProblem, uniforms: Array, stride: int, state: _ChainState, chain: Chain
) -> None:
    """Take one scan for each layer of `uniforms` (scans × rows × d), and store one in `stride`."""
    scans, rows, size = uniforms.shape
    # Scan −1 finds the first choices, and counts them.
    for scan in range(-1, scans):
        draw, offset = divmod(scans - 1 - scan, stride)
        for row in range(rows):
            _load_row(problem, row, state)
            if scan < 0:
                _eliminate_backward(problem, row, state)
            _scan_row(problem, row, uniforms[scan, row], scan >= 0, state)
            if offset == 0 and draw < len(chain.means):
                for j in range(size):
                    chain.choices[draw, row, j] = state.choices[row, j]
                means = chain.means[draw, row]
                variances = chain.variances[draw, row]
                record_moments(state.gaussian, means, variances, chain.covariance[row])


@small_kernel
def _load_row(problem: SamplingProblem, row: int, state: _ChainState) -> None:
    """Build the row's Gaussian afresh from its choices, so that no rounding builds up."""
    pin_all(state.gaussian, problem.gram)
    for j in range(len(problem.gram)):
        _choose(problem, row, j, state.choices[row, j], state)


@small_kernel
def _choose(problem: SamplingProblem, row: int, j: int, component: int, state: _ChainState) -> None:
    state.choices[row, j] = component
    mean = problem.prior.means[row, j, component]
    variance = problem.prior.variances[row, j, component]
    set_prior(state.gaussian, problem.scores[row], j, mean, variance)


@inner_kernel
def _eliminate_backward(problem: SamplingProblem, row: int, state: _ChainState) -> None:
    """Move the least significant entry to its spike, until all that are left are significant.

    The chain starts from there, since it is slow to trade one feature for a similar one.
    """
    prior = problem.prior
    while True:
        weakest = -1
        least = _SIGNIFICANT**2
        for j in range(len(problem.gram)):
            is_sampled = prior.groups[row, j] != NOT_SAMPLED
            has_spike = prior.plausibility[row, j, SPIKE] > 0
            if is_sampled and has_spike and state.choices[row, j] != SPIKE:
                precision, peak = entry_likelihood(state.gaussian, problem.scores[row], j)
                significance = precision * (peak - prior.means[row, j, SPIKE]) ** 2
                if significance < least:
                    weakest = j
                    least = significance
        if weakest < 0:
            return
        _choose(problem, row, weakest, SPIKE, state)


@small_kernel
def _scan_row(
    problem: SamplingProblem, row: int, uniforms: Array, is_counted: bool, state: _ChainState
) -> None:
    """Redraw each entry's choice. `is_counted` says whether `state.counts` has the old ones."""
    prior = problem.prior
    for j in range(len(problem.gram)):
        group = prior.groups[row, j]
        if group == NOT_SAMPLED:
            continue
        old = state.choices[row, j]
        if is_counted:
            state.counts[group, old] -= 1
        precision, peak = entry_likelihood(state.gaussian, problem.scores[row], j)
        new = _draw_component(prior, row, j, precision, peak, uniforms[j], state)
        state.counts[group, new] += 1
        if new != old:
            _choose(problem, row, j, new, state)


@small_kernel
def _draw_component(
    prior: MixturePrior,
    row: int,
    j: int,
    precision: float,
    peak: float,
    uniform: float,
    state: _ChainState,
) -> int:
    """Draw from P(k) by inversion. The densities are in units of the largest possible one."""
    counts = state.counts[prior.groups[row, j]]
    means = prior.means[row, j]
    variances = prior.variances[row, j]
    plausibility = prior.plausibility[row, j]
    components = len(counts)

    # Most entries are at their spike. A bound on the others' odds often settles that at once.
    others_at_most = 0.0
    for k in range(SPIKE + 1, components):
        others_at_most += counts[k]
    spike_density = math.exp(-0.5 * precision * (peak - means[SPIKE]) ** 2)
    spike_odds = counts[SPIKE] * plausibility[SPIKE] * spike_density
    if spike_odds > uniform * (spike_odds + others_at_most):
        return SPIKE

    least_exponent = math.inf  # taken out of all, so that they cannot all underflow
    for k in range(components):
        widening = 1 + precision * variances[k]
        state.exponents[k] = 0.5 * precision * (peak - means[k]) ** 2 / widening
        if plausibility[k] > 0:
            least_exponent = min(least_exponent, state.exponents[k])
    total = 0.0
    for k in range(components):
        if plausibility[k] > 0:
            widening = 1 + precision * variances[k]
            density = math.exp(least_exponent - state.exponents[k]) / math.sqrt(widening)
            total += counts[k] * plausibility[k] * density
        state.cumulative_odds[k] = total
    for k in range(components - 1):
        if state.cumulative_odds[k] > uniform * total:
            return k
    return components - 1
