"""Local minimisation of a noisy cost in the unit box: CMA-ES, and Newton steps to finish."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.response_surface import (
    RETREAT,
    ResponseSurface,
    SampledCost,
    fit_response_surface,
    shortened,
)
from gym_taskexp.control.robust_loss import OVERFLOW

_POPULATION = 12
_FIRST_STEP_SIZE = 0.04  # small enough to stay in the basin of the start
_DRAWS_PER_AXIS = 16
_TRUST_RADIUS = 2.0  # in lengths of the response surface's axes
_STEP_SHARES = (1.0, 0.5, 0.2)
_DIVERGED = 1e100  # low enough to take the standard deviation of


class CmaEs:
    """One run of the covariance matrix adaptation evolution strategy."""

    def __init__(self, start: Array, rng: np.random.Generator) -> None:
        from cmaes import CMA

        self._size = len(start)
        # CMA-ES needs two dimensions, so a lone parameter gets an idle partner.
        mean = np.resize(start, max(2, self._size))
        seed = int(rng.integers(2**31))
        self._strategy = CMA(mean, _FIRST_STEP_SIZE, seed=seed, population_size=_POPULATION)

    @property
    def mean(self) -> Array:
        return self._strategy.mean[: self._size].clip(0, 1)

    def step(self, cost: SampledCost) -> None:
        """Run one generation. A point outside the box pays for its squared distance from it."""
        points = self._draw(_POPULATION)
        costs = cost(points[:, : self._size]).mean(axis=1).clip(max=OVERFLOW)
        costs += np.abs(costs) * np.sum((points - points.clip(0, 1)) ** 2, axis=1)
        self._strategy.tell(list(zip(points, costs, strict=True)))

    def axes(self) -> Array:
        """The principal axes of the search, which have adapted to the basin's shape."""
        points = self._draw(_DRAWS_PER_AXIS * self._size)[:, : self._size]
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        return directions * np.sqrt(variances.clip(1e-10))

    def _draw(self, count: int) -> Array:
        return np.array([self._strategy.ask() for _ in range(count)])


def polish(costs: Iterable[SampledCost], centre: Array, axes: Array) -> Array:
    """For each of `costs` in turn, fit a response surface and take a Newton step on it."""
    for cost in costs:
        # Room is not limited by the box, so a parameter on its edge can still come loose.
        surface = fit_response_surface(cost, centre, shortened(axes, np.ones(len(centre))))
        if surface is None:
            axes = axes / RETREAT
        else:
            centre = _newton_step(cost, surface, centre)
            axes = surface.next_axes()
    return centre


def _newton_step(cost: SampledCost, surface: ResponseSurface, centre: Array) -> Array:
    """The end of the longest share of the step that does no clear harm."""
    step = -surface.inverse_curvature() @ surface.gradient
    step /= max(1.0, float(np.linalg.norm(step)) / _TRUST_RADIUS)
    trials = (centre + np.outer(_STEP_SHARES, surface.axes @ step)).clip(0, 1)
    for trial, costs in zip(trials, cost(trials), strict=True):
        if costs.max() < _DIVERGED and not _is_clear_rise(costs - surface.centre_costs):
            return trial
    return centre


def _is_clear_rise(changes: Array) -> bool:
    """The surface pools many points, so only two standard errors against it overrule its step."""
    return bool(changes.mean() > 2 * changes.std() / np.sqrt(len(changes)))
