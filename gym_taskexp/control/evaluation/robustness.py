"""How one controller would fare on each of many draws of the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, whole_number
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import draw_scenarios, rollout_costs, simulate
from gym_taskexp.models.base import Model

# A loop is unstable if it costs this many times the draw's optimum, and the last quarter of its
# episode this many times the third.
_COSTLY, _GROWING = 10.0, 2.0


class Outlook(NamedTuple):
    """For each draw of the model, how the controller does if that draw is the truth.

    excess: over the draw's own best controller, and inf if it diverges. It can be below zero, by
        sampling error or where a class's controller is not the optimum, as with LQR under bounds.
    is_unstable: it diverges, or costs ten times that best one and still grows at the end.
    lowest, highest: each rollout's extreme states, draws × rollouts × dx; infinite if it diverges.
    """

    excess: Array
    is_unstable: Array
    lowest: Array
    highest: Array


def outlook(
    family: ControllerClass,
    controller: Controller,
    models: Sequence[Model],
    rng: np.random.Generator,
    rollouts: int = 64,
    effort: float = 1.0,
) -> Outlook:
    """`controller` is of `family`. Costs are exact where they can be, and else paired samples."""
    if not models:
        raise InputError("models is empty: give draws from a posterior")
    rollouts, found = whole_number("rollouts", rollouts, 1, 100_000), []
    for model, best in zip(models, family.optima(controller, models, rng, effort), strict=True):
        quarters, lowest, highest = _rollouts(controller, model, rng, rollouts)
        cost = least = np.inf
        if not (controller.failure or best.failure or np.isinf(highest).any()):
            cost, least = _costs(controller, best, model, rng, effort)
        elif best.failure and not controller.failure:  # nothing is known to do better
            cost = least = quarters[-1]
        with np.errstate(all="ignore"):
            # Where the draw's own controller diverges and this one does not, this one is the best.
            excess = (cost - least if np.isfinite(least) else 0.0) if np.isfinite(cost) else np.inf
            third, fourth = np.diff(quarters)[-2:]
            is_growing = excess > _COSTLY * abs(least) and fourth > _GROWING * abs(third)
        found.append((excess, excess == np.inf or is_growing, lowest, highest))
    return Outlook(*map(np.array, zip(*found, strict=True)))


def _costs(
    controller: Controller, best: Controller, model: Model, rng: np.random.Generator, effort: float
) -> tuple[float, float]:
    task = controller.task
    cost = exact_cost(task, model, controller)
    least = None if cost is None else exact_cost(task, model, best)
    if cost is not None and least is not None:
        return cost, least
    luck = draw_scenarios(task, model, rng, max(8, round(256 * effort)))
    own, other = (rollout_costs(task, model.parameters, c, luck).mean() for c in (controller, best))
    return own, other


def _rollouts(
    controller: Controller, model: Model, rng: np.random.Generator, count: int
) -> tuple[Array, Array, Array]:
    """The mean cost up to the end of each quarter, and each rollout's extremes (count × dx)."""
    task = controller.task
    parts: list[tuple[Array, Array, Array]] = []
    ends = np.maximum(task.horizon - task.horizon // 4 * np.arange(4)[::-1], 1) - 1
    while (done := sum(part[0].shape[1] for part in parts)) < count:
        luck = draw_scenarios(task, model, rng, count - done)
        lowest, highest = luck.starts.copy(), luck.starts.copy()
        paid = np.empty((4, lowest.shape[1]))
        for step, _, seen in simulate(task, model.parameters, controller, luck):
            np.minimum(lowest, seen.following, out=lowest)
            np.maximum(highest, seen.following, out=highest)
            if step in ends:
                paid[ends == step] = seen.costs
        parts.append((paid, lowest, highest))
    paid, lowest, highest = map(np.hstack, zip(*parts, strict=True))
    is_lost = ~(np.isfinite(lowest) & np.isfinite(highest)).all(axis=0)
    lowest[:, is_lost], highest[:, is_lost] = -np.inf, np.inf
    with np.errstate(all="ignore"):
        return paid.mean(axis=1), lowest.T, highest.T
