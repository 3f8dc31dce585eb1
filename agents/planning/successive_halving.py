"""A search for the best open-loop plan, by successive halving.

Many random plans are valued. In each round the best of them ascend, and each round has fewer plans
and more iterations than the last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.planning.objectives.base import PlanObjective
from agents.planning.plans import best_plans, gaussian_plan
from gym_taskexp.checks import Array


class HalvingRound(NamedTuple):
    plans: int
    iterations: int


class HalvingSchedule(NamedTuple):
    random_plans: int
    rounds: tuple[HalvingRound, ...]


QUICK = HalvingSchedule(16, (HalvingRound(plans=3, iterations=4), HalvingRound(1, 12)))
THOROUGH = HalvingSchedule(
    48, (HalvingRound(plans=8, iterations=5), HalvingRound(3, 10), HalvingRound(1, 40))
)


def successive_halving(
    objective: PlanObjective,
    steps: int,
    energy: float,
    schedule: HalvingSchedule,
    rng: np.random.Generator,
) -> Array:
    """The best plan (steps × du × 1) that ascends from random levels, held for short and long."""
    holds = np.geomspace(1, max(1, 2 * steps), schedule.random_plans).round().astype(int)
    plans = np.stack([gaussian_plan(objective.task, rng, hold)[:steps] for hold in holds], axis=2)
    objective.make_feasible(plans, energy)
    values = objective.values(plans)
    step_sizes = np.ones(schedule.random_plans)
    for count, iterations in schedule.rounds:
        for k in best_plans(values, count, rng):
            plan = plans[:, :, [k]].copy()
            values[k], step_sizes[k] = objective.ascend(plan, energy, iterations, step_sizes[k])
            plans[:, :, [k]] = plan
    return plans[:, :, best_plans(values, 1, rng)].copy()
