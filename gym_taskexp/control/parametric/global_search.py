"""Global minimisation of a noisy cost J(z) over the unit box 0 ≤ z ≤ 1.

A scan of random points picks starts in different basins. Runs of CMA-ES from them then compete by
successive halving: after each round, only the best go on, and get more rollouts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.local_search import CmaEs, polish
from gym_taskexp.control.parametric.response_surface import SampledCost

# Gives the cost on that many fresh scenarios, so that no search fits the noise of one draw.
CostSampler = Callable[[int], SampledCost]


class Round(NamedTuple):
    generations: int  # for four parameters
    rollouts: int  # for each point
    share_of_starts: float


ROUNDS = (
    Round(generations=12, rollouts=16, share_of_starts=1.0),
    Round(generations=8, rollouts=48, share_of_starts=1 / 2),
    Round(generations=8, rollouts=128, share_of_starts=1 / 8),
)
_SCANNED_PER_PARAMETER = 512
_MOST_STARTS = 16
_LEAST_DISTANCE = 0.1  # between two starts, in some parameter
_WARM_GENERATIONS = 12
_POOL = 64  # of other costs' optima, and of random points, that a warm start chooses from
_POLISH_WIDTH = 1.5  # in standard deviations of the search


def successive_halving(
    sampler: CostSampler,
    size: int,
    effort: float,
    rng: np.random.Generator,
    rounds: Sequence[Round] = ROUNDS,
) -> list[CmaEs]:
    """The searches that took part in the last of `rounds`, best first."""
    starts = _scan(sampler, size, effort, rng)
    searches = [CmaEs(start, rng) for start in starts]
    for generations, rollouts, share_of_starts in rounds:
        searches = searches[: math.ceil(share_of_starts * len(starts))]
        for _ in range(_scaled_generations(generations, size)):
            cost = sampler(rollouts)
            for search in searches:
                search.step(cost)
        final_cost = sampler(256 + 8 * rollouts)
        means = final_cost(np.array([search.mean for search in searches])).mean(axis=1)
        searches = [searches[index] for index in np.argsort(means)]
    return searches


def polished(search: CmaEs, sampler: CostSampler, rollouts: Sequence[int]) -> Array:
    """Where `search` stands, after a Newton step for each number of `rollouts`."""
    return polish(map(sampler, rollouts), search.mean, _POLISH_WIDTH * search.axes())


def warm_started_optima(
    samplers: Sequence[CostSampler],
    incumbent: Array,
    basins: Sequence[Array],
    rng: np.random.Generator,
) -> list[Array]:
    """A near optimum of each of many similar costs, by one short search each.

    A search starts from the best of the `incumbent`, the known `basins`, the earlier searches' ends
    and some random points. So a basin that one has found serves all. In the end, each cost chooses
    again among all of these.
    """
    size = len(incumbent)
    ends: list[Array] = []
    for sampler in samplers:
        starts = np.vstack([incumbent, *basins, *ends[-_POOL:], rng.random((_POOL, size))])
        shortlist = _best_points(sampler(8), starts, count=8)
        search = CmaEs(_best_points(sampler(64), shortlist, count=1)[0], rng)
        for _ in range(_scaled_generations(_WARM_GENERATIONS, size)):
            search.step(sampler(24))
        ends.append(polished(search, sampler, rollouts=[128]))

    optima = []
    for sampler, end in zip(samplers, ends, strict=True):
        shortlist = _best_points(sampler(16), np.vstack([*basins, *ends[-_POOL:]]), count=4)
        finalists = np.vstack([incumbent, end, shortlist])
        optima.append(_best_points(sampler(256), finalists, count=1)[0])
    return optima


def _scan(sampler: CostSampler, size: int, effort: float, rng: np.random.Generator) -> list[Array]:
    """The best of many random points, leaving out the neighbours of better ones."""
    scanned = round(_SCANNED_PER_PARAMETER * size * min(1.0, 4 * effort)) + 64
    points = rng.random((scanned, size))
    shortlist = _best_points(sampler(4), points, count=scanned // 10)
    ranked = _best_points(sampler(32), shortlist, count=len(shortlist))

    wanted = round(min(_MOST_STARTS, 2 + size**2) * math.sqrt(effort))
    starts = [ranked[0]]
    for point in ranked[1:]:
        if len(starts) >= wanted:
            break
        if np.abs(point - starts).max(axis=1).min() > _LEAST_DISTANCE:
            starts.append(point)
    return starts


def _best_points(cost: SampledCost, points: Array, count: int) -> Array:
    return points[np.argsort(cost(points).mean(axis=1))[:count]]


def _scaled_generations(for_four_parameters: int, size: int) -> int:
    """In proportion to the number of parameters, by whole multiples above four."""
    multiple = size // 4 if size > 4 else max(size / 4, 1 / 2)
    return round(for_four_parameters * multiple)
