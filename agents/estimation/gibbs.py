"""Collapsed Gibbs sampling for Gaussian data under a prior that mixes normals, entry by entry.

Each row δ has the log likelihood hᵀδ − ½ δᵀ G δ. Each entry draws its prior from a list of
components, with weights that all entries of its group share. δ and the weights are integrated out,
so the chain moves over the entries' choices alone.

A row is held as G, plus the chosen precisions, *swept* (Goodnight's operator) on the entries that
are not pinned by a component of variance 0. An entry's likelihood given the others' choices then
costs O(d), and a change of choice O(d²).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.native import inner_kernel, kernel

# On G's unit diagonal, so that features which repeat each other leave it invertible.
RIDGE = 1e-12
_KEPT_AT_FIRST = 3.0  # standard errors
_MOST_KEPT = 1_000_000  # sweeps × entries


class Mixture(NamedTuple):
    """The prior. The first component is a point, and the last is the widest.

    centres, variances, plausibility: rows × d × components. Plausibility scales a weight.
    groups: rows × d. An entry of group −1 keeps the last component.
    concentration: groups × components, of the weights' Dirichlet prior.
    """

    centres: Array
    variances: Array
    plausibility: Array
    groups: Any
    concentration: Array


class Target(NamedTuple):
    """G, which has unit diagonal and serves every row; h, one row a row; and the prior."""

    gram: Array
    slope: Array
    prior: Mixture


class Chain(NamedTuple):
    """For each kept sweep, the choices and the mean and variance of δ given them; and Cov δ."""

    choices: Any
    means: Array
    variances: Array
    covariance: Array


def sample_chain(target: Target, sweeps: int) -> Chain:
    """A quarter more than `sweeps` are run, to forget the start. Equal data give an equal chain."""
    rows, size = shape = target.slope.shape
    kept = min(sweeps, max(_MOST_KEPT // (rows * size), 1))
    stride, choices = sweeps // kept, np.zeros((kept, *shape), dtype=np.int8)
    means, variances, within = (
        np.zeros(choices.shape),
        np.zeros(choices.shape),
        np.zeros((rows, size, size)),
    )
    luck = np.random.default_rng(0).random((kept * stride * 5 // 4, *shape), dtype=np.float32)
    _run(*target, luck, stride, Chain(choices, means, variances, within))
    spread = (means - means.mean(axis=0)).transpose(1, 0, 2)
    return Chain(choices, means, variances, (within + spread.swapaxes(1, 2) @ spread) / kept)


def conditional_noise(target: Target, choices: Any, rng: np.random.Generator) -> Array:
    """A draw of δ less its mean, given each entry's choice."""
    variances = np.take_along_axis(target.prior.variances, choices[..., None], axis=2)[..., 0]
    loose, diagonal = variances > 0, np.arange(len(target.gram))
    precision = target.gram * (loose[:, :, None] & loose[:, None])
    precision[:, diagonal, diagonal] += RIDGE + 1 / np.where(loose, variances, 1.0)
    root = np.linalg.cholesky(precision).swapaxes(1, 2)
    return np.linalg.solve(root, rng.standard_normal((*loose.shape, 1)))[..., 0] * loose


@kernel
def _run(gram: Array, slope: Array, prior: Mixture, luck: Array, stride: int, chain: Chain) -> None:
    centres, variances, _, groups, concentration = prior
    sweeps, rows, size = luck.shape
    table, sources, chosen = np.empty((size, size)), np.empty(size), np.empty((2, size))
    odds, counts = np.empty((2, centres.shape[2])), concentration.copy()
    choices = np.full((rows, size), centres.shape[2] - 1, dtype=np.int8)
    for sweep in range(-1, sweeps):
        place, skipped = divmod(sweeps - 1 - sweep, stride)
        for i in range(rows):
            for j in range(size):
                chosen[0, j] = centres[i, j, choices[i, j]]
                chosen[1, j] = variances[i, j, choices[i, j]]
            _build(gram, slope[i], chosen, table, sources)  # afresh, so that no error builds up
            if sweep < 0:
                _prune(slope[i], prior, i, chosen, table, sources, choices[i])
            for j in range(size):
                group, old = groups[i, j], choices[i, j]
                if group < 0:
                    continue
                if sweep >= 0:
                    counts[group, old] -= 1
                precision, peak = _cavity(slope[i], j, chosen, table, sources)
                new = _choose(prior, i, j, precision, peak, counts, odds, luck[sweep, i, j])
                counts[group, new] += 1
                if new != old:
                    choices[i, j] = new
                    _move(
                        slope[i],
                        j,
                        centres[i, j, new],
                        variances[i, j, new],
                        chosen,
                        table,
                        sources,
                    )
            if skipped == 0 and place < len(chain.means):
                chain.choices[place, i] = choices[i]
                _record(
                    chosen,
                    table,
                    sources,
                    chain.means[place, i],
                    chain.variances[place, i],
                    chain.covariance[i],
                )


@inner_kernel
def _prune(
    slope: Array, prior: Mixture, i: int, chosen: Array, table: Array, sources: Array, choice: Any
) -> None:
    """Backward elimination, since a chain is slow to trade one feature for its near twin."""
    while True:
        weakest, least = -1, _KEPT_AT_FIRST**2
        for j in range(len(slope)):
            if prior.groups[i, j] >= 0 and choice[j] and prior.plausibility[i, j, 0] > 0:
                precision, peak = _cavity(slope, j, chosen, table, sources)
                evidence = precision * (peak - prior.centres[i, j, 0]) ** 2
                if evidence < least:
                    weakest, least = j, evidence
        if weakest < 0:
            return
        choice[weakest] = 0
        _move(slope, weakest, prior.centres[i, weakest, 0], 0.0, chosen, table, sources)


@inner_kernel
def _choose(
    prior: Mixture,
    i: int,
    j: int,
    precision: float,
    peak: float,
    counts: Array,
    odds: Array,
    luck: float,
) -> int:
    """A component, in proportion to its weight and to the density that it gives `peak`."""
    size, least, total = odds.shape[1], math.inf, 0.0
    for k in range(size):
        odds[0, k] = 1 / (1 + precision * prior.variances[i, j, k])
        odds[1, k] = 0.5 * precision * odds[0, k] * (peak - prior.centres[i, j, k]) ** 2
        if prior.plausibility[i, j, k] > 0:
            least = min(least, odds[1, k])
    for k in range(size):
        if prior.plausibility[i, j, k] > 0:
            weight = counts[prior.groups[i, j], k] * prior.plausibility[i, j, k]
            total += weight * math.sqrt(odds[0, k]) * math.exp(least - odds[1, k])
        odds[0, k] = total
    for k in range(size - 1):
        if odds[0, k] > luck * total:
            return k
    return size - 1


@inner_kernel
def _cavity(
    slope: Array, j: int, chosen: Array, table: Array, sources: Array
) -> tuple[float, float]:
    """The precision and the peak of entry j's likelihood, under the others' priors."""
    pull = 0.0
    for k in range(len(sources)):
        if k != j:
            pull += table[j, k] * sources[k]
    precision = table[j, j]
    if chosen[1, j] > 0:
        pull /= -table[j, j]
        precision = -1 / table[j, j] - 1 / chosen[1, j]
    precision = max(precision, RIDGE)
    return precision, (slope[j] - pull) / precision


@inner_kernel
def _build(gram: Array, slope: Array, chosen: Array, table: Array, sources: Array) -> None:
    for j in range(len(slope)):
        for k in range(len(slope)):
            table[j, k] = gram[j, k]
        table[j, j] += RIDGE
    for j in range(len(slope)):
        variance, chosen[1, j] = chosen[1, j], 0.0
        _move(slope, j, chosen[0, j], variance, chosen, table, sources)


@inner_kernel
def _move(
    slope: Array,
    j: int,
    centre: float,
    variance: float,
    chosen: Array,
    table: Array,
    sources: Array,
) -> None:
    """Give entry j another prior. The loose entries' mean is then −table · sources."""
    if chosen[1, j] > 0:
        _sweep(table, j, -1.0)
        table[j, j] -= 1 / chosen[1, j]
    chosen[0, j], chosen[1, j], sources[j] = centre, variance, centre
    if variance > 0:
        table[j, j] = max(table[j, j], RIDGE) + 1 / variance
        _sweep(table, j, 1.0)
        sources[j] = slope[j] + centre / variance


@inner_kernel
def _sweep(table: Array, j: int, direction: float) -> None:
    size, inverse = len(table), 1 / table[j, j]
    pivot = table[j]
    for a in range(size):
        if a != j:
            row = table[a]
            factor = row[j] * inverse
            for b in range(size):
                row[b] -= factor * pivot[b]
            row[j] = direction * factor
    for a in range(size):
        pivot[a] = table[a, j]
    pivot[j] = -inverse


@inner_kernel
def _record(
    chosen: Array, table: Array, sources: Array, mean: Array, variance: Array, total: Array
) -> None:
    """The moments of δ given the choices. Its covariance is added to `total`."""
    for j in range(len(sources)):
        mean[j], variance[j] = chosen[0, j], 0.0
        if chosen[1, j] > 0:
            mean[j], variance[j] = 0.0, -table[j, j]
            for k in range(len(sources)):
                mean[j] -= table[j, k] * sources[k]
                if chosen[1, k] > 0:
                    total[j, k] -= table[j, k]
