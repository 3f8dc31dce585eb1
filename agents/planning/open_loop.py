"""One whole run of inputs, fixed in advance, as for a rig that cannot ask at each step."""

from __future__ import annotations

import numpy as np

from agents.planning.objectives.choice import open_loop_objective
from agents.planning.objectives.goal import Goal
from agents.planning.plans import gaussian_plan, usable_energy
from agents.planning.successive_halving import QUICK, THOROUGH, successive_halving
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of
from gym_taskexp.models.simulation import simulated_runs
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_ROLLOUTS = 32


def first_experiment(task: Task, rng: np.random.Generator) -> Array:
    """Random levels held for random times, which excite fast and slow dynamics alike."""
    return gaussian_plan(task, rng, longest_hold=max(1, task.horizon // (2 * task.shape[-1])))


def best_experiment(task: Task, model: Model, goal: Goal, rng: np.random.Generator) -> Array:
    """The inputs (H × du) that serve `goal` best."""
    objective = open_loop_objective(task, model, goal, rng)
    energy = usable_energy(task, 0, task.budget)
    schedule = QUICK if goal.draw else THOROUGH  # more polish would be lost on a guess
    return successive_halving(objective, task.horizon, energy, schedule, rng)[:, :, 0]


def expected_covariates(task: Task, model: Model, inputs: Array, rng: np.random.Generator) -> Array:
    """What a fit would get from one run of `inputs` (H × du), on average. inf if it may diverge."""
    width = task.dynamics.blocks[1]
    count = affordable(_ROLLOUTS, task.horizon * (task.state_dim + width))
    with np.errstate(all="ignore"):
        runs = simulated_runs(task.dynamics, model, inputs[:, :, None].repeat(count, axis=2), rng)
        if sum(len(run) for run in runs) < count * len(inputs):
            return np.full((width, width), np.inf)
        return covariates_of(task, model, runs) / count
