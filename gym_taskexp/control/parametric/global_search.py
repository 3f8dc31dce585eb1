"""Global search of a noisy cost in the unit box."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.response_surface import fit_surface

_STARTS = 16
_POPULATION = 12
_POOL = 64
# Each heat: generations, rollouts a point, and the share of the starts that takes part.
_HEATS = ((12, 16, 1.0), (8, 48, 1 / 2), (8, 128, 1 / 8))
_WIDEST_AXIS = 0.15
_TRUST_RADIUS = 2.0

# From points in the unit box to their rollouts' costs, all on the same scenarios.
Sample = Callable[[Array], Array]


def race(
    sample: Callable[[int], Sample], size: int, effort: float, rng: np.random.Generator, heats: int
) -> list[Descent]:
    """Those left, best first, of a successive halving among descents from many starts.

    `sample(n)` gives the cost on n fresh scenarios, so that no descent fits one draw's luck.
    """
    points = rng.random((round(512 * size * min(1.0, 4 * effort)) + 64, size))
    for rollouts, kept in ((4, 1 / 10), (32, 1.0)):
        points = _best(sample(rollouts), points, int(kept * len(points)))
    starts = _spread_out(points, round(min(_STARTS, 2 + size**2) * math.sqrt(effort)))
    descents = [Descent(start, rng) for start in starts]
    for generations, rollouts, share in _HEATS[:heats]:
        descents = descents[: math.ceil(share * len(starts))]
        for _ in range(_generations(generations, size)):
            scenarios = sample(rollouts)
            for descent in descents:
                descent.advance(scenarios)
        costs = sample(256 + 8 * rollouts)(np.array([d.mean for d in descents])).mean(axis=1)
        descents = [descents[index] for index in np.argsort(costs)]
    return descents


def relay(
    samplers: Sequence[Callable[[int], Sample]],
    usual: Array,
    rivals: list[Array],
    rng: np.random.Generator,
) -> list[Array]:
    """A near optimum of each of many like costs, by one short descent each.

    Each starts from the best of `rivals`, of the others' ends and of some random points, so a basin
    that one has found serves all. In the end each chooses among all ends and the `usual` point.
    """
    ends: list[Array] = []
    for sample in samplers:
        starts = np.vstack([usual, *rivals, *ends[-_POOL:], rng.random((_POOL, len(usual)))])
        starts = _best(sample(8), starts, 8)
        descent = Descent(_best(sample(64), starts, 1)[0], rng)
        for _ in range(_generations(12, len(usual))):
            descent.advance(sample(24))
        ends.append(polish([sample(128)], descent.mean, 1.5 * descent.axes()))
    chosen = []
    for sample, end in zip(samplers, ends, strict=True):
        others = _best(sample(16), np.vstack([*rivals, *ends[-_POOL:]]), 4)
        chosen.append(_best(sample(256), np.vstack([usual, end, others]), 1)[0])
    return chosen


def _best(costs: Sample, points: Array, count: int) -> Array:
    return points[np.argsort(costs(points).mean(axis=1))[:count]]


def _generations(for_four: int, size: int) -> int:
    return round(for_four * max(min(size, 4) / 4, 1 / 2, size // 4))


def within(axes: Array, room: Array) -> Array:
    """`axes`, each shortened until a difference along it stays in the box."""
    allowed = np.clip(room / np.sqrt(2), 1e-12, _WIDEST_AXIS)
    return axes / np.maximum(np.max(np.abs(axes) / allowed[:, None], axis=0), 1.0)


def _spread_out(ranked: Array, count: int) -> list[Array]:
    """The best points that are not neighbours of a better one."""
    chosen = [ranked[0]]
    for point in ranked[1:]:
        if len(chosen) < count and np.abs(point - chosen).max(axis=1).min() > 0.1:
            chosen.append(point)
    return chosen


class Descent:
    """CMA-ES in the unit box, with steps small enough to stay in the basin that it starts in."""

    def __init__(self, start: Array, rng: np.random.Generator) -> None:
        from cmaes import CMA

        self._size = len(start)
        # CMA-ES needs two dimensions, so a lone parameter gets an idle partner.
        mean = np.resize(start, max(2, self._size))
        self._strategy = CMA(mean, 0.04, seed=int(rng.integers(2**31)), population_size=_POPULATION)

    @property
    def mean(self) -> Array:
        return self._strategy.mean[: self._size].clip(0, 1)

    def advance(self, sample: Sample) -> None:
        points = self._draw(_POPULATION)
        costs = sample(points[:, : self._size]).mean(axis=1).clip(max=1e150)
        costs += np.abs(costs) * np.sum((points - points.clip(0, 1)) ** 2, axis=1)
        self._strategy.tell(list(zip(points, costs, strict=True)))

    def axes(self) -> Array:
        """The principal axes of the search, which have adapted to the basin's shape."""
        points = self._draw(16 * self._size)[:, : self._size]
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        return vectors * np.sqrt(values.clip(1e-10))

    def _draw(self, count: int) -> Array:
        return np.array([self._strategy.ask() for _ in range(count)])


def polish(samples: Iterable[Sample], centre: Array, axes: Array) -> Array:
    """A Newton step on each sample's fitted quadratic."""
    for sample in samples:
        # Parameters that the box pins are differenced on one side, so they can still come loose.
        surface = fit_surface(sample, centre, within(axes, np.ones(len(centre))))
        if surface is None:
            axes = axes / 4
            continue
        newton = -surface.inverse_curvature() @ surface.slope
        newton /= max(1.0, float(np.linalg.norm(newton)) / _TRUST_RADIUS)
        trials = (centre + np.outer([1.0, 0.5, 0.2, 0.0], surface.axes @ newton)).clip(0, 1)
        costs = np.vstack([sample(trials[:-1]), surface.middle]).clip(max=1e100)
        gaps = costs - costs[-1]
        # The quadratic pools many points, so only a clear rise overrules its step.
        harmless = gaps.mean(axis=1) <= 2 * gaps.std(axis=1) / np.sqrt(gaps.shape[1])
        centre = trials[np.argmax(harmless & (costs.max(axis=1) < 1e100))]
        axes = surface.level_axes()
    return centre
