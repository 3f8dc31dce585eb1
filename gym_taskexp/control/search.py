"""Any parametric law, optimised by a global search on sampled rollouts."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.law import LawClass
from gym_taskexp.control.rollouts import draw_scenarios
from gym_taskexp.control.surface import (
    RISE,
    Surface,
    fit_surface,
    floored_inverse,
    level_axes,
    sensitivities,
)

if TYPE_CHECKING:
    from gym_taskexp.task import Model, Task

MAX_PARAMETERS = 32
_BASINS = 4
_POPULATION = 12
_WIDEST_AXIS = 0.15


class ParametricLaw(LawClass):
    """The controllers u = law(x, θ), or law(x, θ, h), with `low` ≤ θ ≤ `high`."""

    def __init__(self, law: Callable[..., Any], low: ArrayLike, high: ArrayLike) -> None:
        self.law = law
        self.low = np.atleast_1d(float_array("low", low))
        self.high = float_array("high", high, self.low.shape)
        self.width = self.high - self.low
        if self.low.ndim != 1 or not (np.isfinite(self.width) & (self.width > 0)).all():
            raise InputError(
                f"low is {brief(low)} and high {brief(high)}: "
                "give one finite range a parameter, with low below high"
            )
        if not 0 < len(self.low) <= MAX_PARAMETERS:
            raise InputError(
                f"the law has {len(self.low)} parameters: "
                f"use 1 to {MAX_PARAMETERS}, or TorchModule for more"
            )

    def check(self, task: Task) -> None:
        task.probe("law", self.law, task.input_dim, second=(self.low + self.high) / 2)

    def candidates(self, task: Task, model: Model, rng: np.random.Generator, count: int) -> Array:
        return rng.uniform(self.low, self.high, (count, len(self.low)))

    def optimise(
        self, task: Task, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Controller:
        """Scan the box, descend into several basins, and polish the best by Newton steps."""

        def sample(rollouts: int) -> Callable[[Array], Array]:
            return self._mean_costs(task, model, rng, max(4, round(rollouts * effort)))

        points = rng.random((128 * len(self.low), len(self.low)))
        points = points[np.argsort(sample(8)(points))[: len(points) // 8]]
        points = points[np.argsort(sample(64)(points))]
        ends = np.array([_descend(sample(32), start, rng) for start in _spread_out(points)])
        finalists = ends[np.argsort(sample(512)(ends))[:2]]
        polished = np.array([_polish(sample, end, (64, 64, 128, 512)) for end in finalists])
        best = polished[np.argmin(sample(1024)(polished))]
        return self.build(task, self.low + self.width * best)

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """J_Aθ J_θθ⁻¹ J_θA, over the parameters that the box does not pin."""
        task, size = best.task, model.matrix.size
        centre = (best.parameters - self.low) / self.width
        room = np.minimum(centre, 1 - centre)
        axes = 0.02 * np.eye(len(centre))[:, room > 1e-3]
        if not axes.size:
            return np.zeros((size, size))
        surface = None
        for rollouts in (64, 128, 256, 2048):
            costs = self._mean_costs(task, model, rng, max(16, round(rollouts * effort)))
            surface = fit_surface(costs, centre, _within(axes, room))
            axes = axes / 4 if surface is None else level_axes(surface)
        if surface is None:
            return np.full((size, size), np.nan)
        ends = centre + np.vstack([surface.axes.T, -surface.axes.T])
        eye = np.eye(surface.axes.shape[1])
        first, second = sensitivities(
            self.build(task, best.parameters),
            model,
            self.low + self.width * ends,
            np.hstack([eye, -eye]) / 2,
            rng,
            round(4096 * effort),
        )
        mixed = (first + second) / 2
        return mixed.T @ floored_inverse(surface.curvature, _flat(surface)) @ mixed

    def _mean_costs(
        self, task: Task, model: Model, rng: np.random.Generator, rollouts: int
    ) -> Callable[[Array], Array]:
        """The cost of points in the unit box, all on one fresh set of scenarios."""
        scenarios, law = draw_scenarios(task, model, rng, rollouts), self.build(task, self.low)

        def mean_costs(points: Array) -> Array:
            parameters = self.low + self.width * points.clip(0, 1)
            return law.costs_at(parameters, model.matrix, scenarios).mean(axis=1)

        return mean_costs


def _flat(surface: Surface) -> float:
    """The curvature below which a direction cannot be told from a flat one."""
    return 0.1 * min(2 * RISE * abs(surface.cost), float(np.abs(surface.curvature).max()))


def _within(axes: Array, room: Array) -> Array:
    """`axes`, each shortened until a difference along it stays in the box."""
    allowed = np.clip(room / np.sqrt(2), 1e-12, _WIDEST_AXIS)
    return axes / np.maximum(np.max(np.abs(axes) / allowed[:, None], axis=0), 1.0)


def _spread_out(ranked: Array) -> list[Array]:
    """The best points that are not neighbours of a better one."""
    chosen = [ranked[0]]
    for point in ranked[1:]:
        if len(chosen) < _BASINS and np.abs(point - chosen).max(axis=1).min() > 0.2:
            chosen.append(point)
    return chosen


def _descend(mean_costs: Callable[[Array], Array], start: Array, rng: np.random.Generator) -> Array:
    """CMA-ES from `start`."""
    from cmaes import CMA

    # CMA-ES needs two dimensions, so a lone parameter gets an idle partner.
    mean = np.resize(start, max(2, len(start)))
    box = np.tile([0.0, 1.0], (len(mean), 1))
    strategy = CMA(mean, 0.07, box, seed=int(rng.integers(2**31)), population_size=_POPULATION)
    for _ in range(8 + 3 * len(start)):
        points = np.array([strategy.ask() for _ in range(_POPULATION)])
        costs = mean_costs(points[:, : len(start)]).clip(max=1e30)
        strategy.tell(list(zip(points, costs, strict=True)))
    return points[np.argmin(costs), : len(start)]


def _polish(
    sample: Callable[[int], Callable[[Array], Array]], centre: Array, rollouts: tuple[int, ...]
) -> Array:
    """Newton steps on fitted quadratics, each with a line search."""
    axes = 0.01 * np.eye(len(centre))
    for count in rollouts:
        mean_costs = sample(count)
        surface = fit_surface(mean_costs, centre, _within(axes, np.ones(len(centre))))
        if surface is None:
            axes = axes / 4
            continue
        newton = surface.axes @ floored_inverse(surface.curvature, _flat(surface)) @ surface.slope
        trials = (centre - np.outer([0.0, 0.25, 0.5, 1.0, 2.0], newton)).clip(0, 1)
        centre, axes = trials[np.argmin(mean_costs(trials))], level_axes(surface)
    return centre
