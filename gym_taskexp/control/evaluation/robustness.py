"""How one controller would fare on each of many draws of the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, whole_number
from gym_taskexp.control.arguments import checked_effort, checked_models
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.evaluation.exact import exact_cost
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs, simulate
from gym_taskexp.control.evaluation.scenarios import Scenarios, draw_scenarios
from gym_taskexp.models.base import Model

_MAX_ROLLOUTS = 100_000
_PAIRED_ROLLOUTS = 256
# A loop is unstable if its excess is this many times the draw's optimum ...
_UNSTABLE_EXCESS = 10.0
# ... and the last quarter of its episode costs this many times the third.
_UNSTABLE_GROWTH = 2.0


class Robustness(NamedTuple):
    """For each draw of the model, how the controller does if that draw is the truth.

    Attributes:
        excess: Its cost above that of the draw's own best controller, or inf if it diverges. This
            can be below zero: by sampling error, or where a class's controller is not the optimum,
            as with LQR under bounds.
        is_unstable: Whether it diverges, or costs ten times that best one and still grows.
        lowest: Each rollout's least states, draws × rollouts × dx. They are −inf if it diverges.
        highest: The same for the greatest states.
    """

    excess: Array
    is_unstable: Array
    lowest: Array
    highest: Array


class _Episodes(NamedTuple):
    """Of n rollouts: the cost up to the end of each quarter (4 × n), and the extremes (dx × n)."""

    quarter_costs: Array
    lowest: Array
    highest: Array


def robustness(
    family: ControllerClass,
    controller: Controller,
    models: Sequence[Model],
    rng: np.random.Generator,
    rollouts: int = 64,
    effort: float = 1.0,
) -> Robustness:
    """Compare `controller` with the best of its `family` on each of `models`.

    A slow controller gets fewer `rollouts`: its affordable ones are shared out among the draws.
    """
    models = checked_models(controller.task, models)
    rollouts = whole_number("rollouts", rollouts, 1, _MAX_ROLLOUTS)
    optima = family.optima(controller, models, rng, checked_effort(effort))
    paired_rollouts = max(8, round(_PAIRED_ROLLOUTS * effort))
    if controller.affordable_rollouts < Controller.affordable_rollouts:
        each = max(1, controller.affordable_rollouts // len(models))
        rollouts = min(rollouts, each)
        paired_rollouts = min(paired_rollouts, each)
    with np.errstate(all="ignore"):
        by_draw = [
            _on_one_draw(controller, best, model, rng, rollouts, paired_rollouts)
            for best, model in zip(optima, models, strict=True)
        ]
    return Robustness(*(np.array(field) for field in zip(*by_draw, strict=True)))


def _on_one_draw(
    controller: Controller,
    best: Controller,
    model: Model,
    rng: np.random.Generator,
    rollouts: int,
    paired_rollouts: int,
) -> tuple[float, bool, Array, Array]:
    """One entry of each field of `Robustness`."""
    episodes = _run_episodes(controller, model, rng, rollouts)
    quarter_costs = episodes.quarter_costs.mean(axis=1)
    if controller.failure:
        cost = optimum = np.inf
    elif best.failure:  # nothing is known to do better
        cost = optimum = quarter_costs[-1]
    elif np.isinf(episodes.highest).any():
        cost = optimum = np.inf
    else:
        cost, optimum = _paired_costs(controller, best, model, rng, paired_rollouts)

    if not np.isfinite(cost):
        excess = np.inf
    elif not np.isfinite(optimum):  # only the draw's own controller diverges
        excess = 0.0
    else:
        excess = cost - optimum

    third_quarter, last_quarter = np.diff(quarter_costs)[-2:]
    is_costly = excess > _UNSTABLE_EXCESS * abs(optimum)
    is_growing = last_quarter > _UNSTABLE_GROWTH * abs(third_quarter)
    is_unstable = excess == np.inf or (is_costly and is_growing)
    return excess, is_unstable, episodes.lowest.T, episodes.highest.T


def _paired_costs(
    controller: Controller, best: Controller, model: Model, rng: np.random.Generator, rollouts: int
) -> tuple[float, float]:
    """The costs of both controllers: exact if they can be, and else on the same scenarios."""
    task = controller.task
    cost = exact_cost(task, model, controller, rollouts)
    optimum = None if cost is None else exact_cost(task, model, best, rollouts)
    if cost is not None and optimum is not None:
        return cost, optimum
    scenarios = draw_scenarios(task, model, rng, rollouts)
    costs = rollout_costs(task, model.parameters, controller, scenarios)
    best_costs = rollout_costs(task, model.parameters, best, scenarios)
    return costs.mean(), best_costs.mean()


def _run_episodes(
    controller: Controller, model: Model, rng: np.random.Generator, count: int
) -> _Episodes:
    """`count` rollouts, in as many parts as memory needs."""
    parts = []
    while count > 0:
        scenarios = draw_scenarios(controller.task, model, rng, count)
        parts.append(_summarise(controller, model, scenarios))
        count -= scenarios.starts.shape[1]
    return _Episodes(*(np.hstack(field) for field in zip(*parts, strict=True)))


def _summarise(controller: Controller, model: Model, scenarios: Scenarios) -> _Episodes:
    task = controller.task
    quarters_left = np.array([3, 2, 1, 0])
    last_steps = np.maximum(task.horizon - 1 - task.horizon // 4 * quarters_left, 0)
    quarter_costs = np.empty((len(last_steps), scenarios.starts.shape[1]))
    lowest = scenarios.starts.copy()
    highest = scenarios.starts.copy()
    for step, _, simulated in simulate(task, model.parameters, controller, scenarios):
        np.minimum(lowest, simulated.next_states, out=lowest)
        np.maximum(highest, simulated.next_states, out=highest)
        if step in last_steps:
            quarter_costs[last_steps == step] = simulated.costs
    has_diverged = ~(np.isfinite(lowest) & np.isfinite(highest)).all(axis=0)
    lowest[:, has_diverged] = -np.inf
    highest[:, has_diverged] = np.inf
    return _Episodes(quarter_costs, lowest, highest)
