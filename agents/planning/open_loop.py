"""One whole run of inputs, fixed in advance, as for a rig that cannot ask at each step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.planning.base import Goal
from agents.planning.outlook import Outlook
from agents.planning.outlooks import run_outlook
from agents.planning.plans import best_plans, gaussian_plan, usable_energy
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of
from gym_taskexp.models.simulation import simulated_runs
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_ROLLOUTS = 32


class Race(NamedTuple):
    """Sample so many `plans`. In each heat, the best so many ascend for so many iterations."""

    plans: int
    heats: tuple[tuple[int, int], ...]


QUICK = Race(16, ((3, 4), (1, 12)))
THOROUGH = Race(48, ((8, 5), (3, 10), (1, 40)))


def first_experiment(task: Task, rng: np.random.Generator) -> Array:
    """Random levels held for random times, which excite fast and slow dynamics alike."""
    return gaussian_plan(task, rng, longest_hold=max(1, task.horizon // (2 * task.shape[-1])))


def best_experiment(task: Task, model: Model, goal: Goal, rng: np.random.Generator) -> Array:
    """The inputs (H × du) that serve `goal` best."""
    outlook, energy = run_outlook(task, model, goal, rng), usable_energy(task, 0, task.budget)
    race = QUICK if goal.draw else THOROUGH  # more polish would be lost on a guess
    return search(outlook, task.horizon, energy, race, rng)[:, :, 0]


def expected_covariates(task: Task, model: Model, inputs: Array, rng: np.random.Generator) -> Array:
    """What a fit would get from one run of `inputs` (H × du), on average. inf if it may diverge."""
    count = affordable(_ROLLOUTS, task.horizon * (task.state_dim + task.dynamics.blocks[1]))
    with np.errstate(all="ignore"):
        runs = simulated_runs(task.dynamics, model, inputs[:, :, None].repeat(count, axis=2), rng)
        if sum(map(len, runs)) < count * len(inputs):
            return np.full((task.dynamics.blocks[1],) * 2, np.inf)
        return covariates_of(task, model, runs) / count


def search(
    outlook: Outlook, steps: int, energy: float, race: Race, rng: np.random.Generator
) -> Array:
    """The best plan (steps × du × 1) that ascends from random levels, held for short and long."""
    task = outlook.task
    holds = np.geomspace(1, max(1, 2 * steps), race.plans).round().astype(int)
    plans = np.stack([gaussian_plan(task, rng, hold)[:steps] for hold in holds], axis=2)
    outlook.confine(plans, energy)
    values, strides = outlook.values(plans), np.ones(race.plans)
    for count, iterations in race.heats:
        for index in best_plans(values, count, rng):
            plan = plans[:, :, [index]].copy()
            values[index], strides[index] = outlook.ascend(plan, energy, iterations, strides[index])
            plans[:, :, [index]] = plan
    return plans[:, :, best_plans(values, 1, rng)].copy()
