"""Collapsed Gibbs sampling for Gaussian data under a prior that mixes normals, entry by entry.

Each row δ has the log likelihood hᵀδ − ½ δᵀ G δ. Each entry draws its prior from a list of
components, with weights that all entries of its group share. δ and the weights are integrated out,
so the chain moves over the entries' choices alone.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from agents.estimation.swept import RIDGE, build, cavity, inlined, move, record
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel

_KEPT_AT_FIRST = 3.0  # standard errors
_MOST_KEPT = 1_000_000  # sweeps × entries


class Mixture(NamedTuple):
    """The prior. The first component is a point, and the last is the widest.

    centres, variances, plausibility: rows × d × components. Plausibility, up to 1, scales a weight.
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


class _Work(NamedTuple):
    choices: Any
    counts: Array
    odds: Array
    chosen: Array
    table: Array
    sources: Array


def sample_chain(target: Target, sweeps: int) -> Chain:
    """A quarter more than `sweeps` are run, to forget the start. Equal data give an equal chain."""
    rows, size, components = target.prior.centres.shape
    kept = min(sweeps, max(_MOST_KEPT // (rows * size), 1))
    stride, shape = sweeps // kept, (kept, rows, size)
    choices, (means, variances) = np.zeros(shape, dtype=np.int8), np.zeros((2, *shape))
    within = np.zeros((rows, size, size))
    work = _Work(
        choices=np.full((rows, size), components - 1, dtype=np.int8),
        counts=target.prior.concentration.copy(),
        odds=np.empty((2, components)),
        chosen=np.empty((2, size)),
        table=np.empty((size, size)),
        sources=np.empty(size),
    )
    luck = np.random.default_rng(0).random((kept * stride * 5 // 4, rows, size), dtype=np.float32)
    _run(*target, luck, stride, Chain(choices, means, variances, within), work)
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


@inner_kernel
def _run(
    gram: Array, slopes: Array, prior: Mixture, luck: Array, stride: int, chain: Chain, work: _Work
) -> None:
    centres, variances, _, groups, _ = prior
    choices, counts, odds, chosen, table, sources = work
    sweeps, rows, size = luck.shape
    for sweep in range(-1, sweeps):  # the first places the entries, and counts them
        place, skipped = divmod(sweeps - 1 - sweep, stride)
        for i in range(rows):
            slope, choice = slopes[i], choices[i]
            for j in range(size):
                chosen[0, j], chosen[1, j] = centres[i, j, choice[j]], variances[i, j, choice[j]]
            build(gram, slope, chosen, table, sources)  # afresh, so that no error builds up
            if sweep < 0:
                _prune(slope, prior, i, work)
            for j in range(size):
                if groups[i, j] < 0:
                    continue
                weights = counts[groups[i, j]]
                weights[choice[j]] -= sweep >= 0
                precision, peak = cavity(slope, j, chosen, table, sources)
                new = _choose(prior, i, j, precision, peak, weights, odds, luck[sweep, i, j])
                weights[new] += 1
                if new != choice[j]:
                    choice[j] = new
                    move(slope, j, centres[i, j, new], variances[i, j, new], chosen, table, sources)
            if skipped == 0 and place < len(chain.means):
                for j in range(size):
                    chain.choices[place, i, j] = choice[j]
                moments = chain.means[place, i], chain.variances[place, i], chain.covariance[i]
                record(chosen, table, sources, *moments)


@inner_kernel
def _prune(slope: Array, prior: Mixture, i: int, work: _Work) -> None:
    """Backward elimination, since a chain is slow to trade one feature for its near twin."""
    choices, _, _, chosen, table, sources = work
    while True:
        weakest, least = -1, _KEPT_AT_FIRST**2
        for j in range(len(slope)):
            if prior.groups[i, j] >= 0 and choices[i, j] and prior.plausibility[i, j, 0] > 0:
                precision, peak = cavity(slope, j, chosen, table, sources)
                evidence = precision * (peak - prior.centres[i, j, 0]) ** 2
                if evidence < least:
                    weakest, least = j, evidence
        if weakest < 0:
            return
        choices[i, weakest] = 0
        move(slope, weakest, prior.centres[i, weakest, 0], 0.0, chosen, table, sources)


@inlined
def _choose(
    prior: Mixture,
    i: int,
    j: int,
    precision: float,
    peak: float,
    weights: Array,
    odds: Array,
    luck: float,
) -> int:
    """A component, in proportion to its weight and to the density that it gives `peak`."""
    size, least, total = odds.shape[1], math.inf, 0.0
    # Most entries are at their point. A bound on the others' odds often settles that at once.
    others = 0.0
    for k in range(1, size):
        others += weights[k]
    point = math.exp(-0.5 * precision * (peak - prior.centres[i, j, 0]) ** 2)
    point *= weights[0] * prior.plausibility[i, j, 0]
    if point > luck * (point + others):
        return 0
    for k in range(size):
        odds[0, k] = 1 / (1 + precision * prior.variances[i, j, k])
        odds[1, k] = 0.5 * precision * odds[0, k] * (peak - prior.centres[i, j, k]) ** 2
        if prior.plausibility[i, j, k] > 0:
            least = min(least, odds[1, k])
    for k in range(size):
        if prior.plausibility[i, j, k] > 0:
            weight = weights[k] * prior.plausibility[i, j, k]
            total += weight * math.sqrt(odds[0, k]) * math.exp(least - odds[1, k])
        odds[0, k] = total
    for k in range(size - 1):
        if odds[0, k] > luck * total:
            return k
    return size - 1
