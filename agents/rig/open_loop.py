"""One whole run of inputs, fixed in advance, for a rig that cannot ask at each step.

An agent takes one Frank-Wolfe step an episode, which is right over many episodes. A rig may get
only a few runs, so here each run minimises the objective itself, at its own expected covariates.
"""

from __future__ import annotations

import math

import numpy as np

from agents.design.objectives import Objective
from agents.gaussian import gaussian_plan
from agents.planning.adjoint import ascend
from agents.planning.noise import default_samples, noise_offsets
from agents.planning.plans import make_problem, usable_energy
from gym_taskexp.checks import Array
from gym_taskexp.control.rollouts import draw_scenarios, expected_covariates
from gym_taskexp.native import raise_pending
from gym_taskexp.task import Model, Task

_ROLLOUTS = 32
_SAMPLED_PLANS = 24
_STARTS = 3
_ITERATIONS = 60


class _Replay:
    def __init__(self, inputs: Array) -> None:
        self.inputs = inputs

    def __call__(self, state: Array, step: int) -> Array:
        return self.inputs[step]

    def batch(self, states: Array, step: int) -> Array:
        return np.tile(self.inputs[step], (len(states), 1))


def first_experiment(task: Task, rng: np.random.Generator) -> Array:
    """Random levels held for random times, which excite fast and slow dynamics alike."""
    return gaussian_plan(task, rng, longest_hold=max(1, task.horizon // (2 * task.feature_dim)))


def best_experiment(
    task: Task, model: Model, objective: Objective, covariates: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Inputs (H × du) that minimise `objective` of `covariates` plus their own, and their own."""
    scenarios = draw_scenarios(task, model, rng, _ROLLOUTS)
    start, energy = scenarios.starts.mean(axis=1), usable_energy(task, 0, task.budget)
    offsets = noise_offsets(task, model, default_samples(task, model))

    def assess(plan: Array) -> tuple[float, Array, Array]:
        own = expected_covariates(task, model.matrix, _Replay(plan), scenarios)
        value = objective.value(covariates + own) if np.abs(own).max() < 1e150 else math.inf
        return value, plan, own

    def refine(value: float, plan: Array, own: Array) -> tuple[float, Array, Array]:
        stride = 0.5
        for _ in range(_ITERATIONS if value < math.inf else 0):
            problem = make_problem(task, model, -objective.gradient(covariates + own), offsets)
            trial = plan[:, :, None].copy()
            ascend(*problem, start, 0, trial, energy, 1, stride)
            raise_pending()
            outcome = assess(trial[:, :, 0])
            if outcome[0] < value:
                (value, plan, own), stride = outcome, 2 * stride
            else:
                stride /= 3
        return value, plan, own

    holds = np.geomspace(1, max(1, task.horizon // 2), _SAMPLED_PLANS).round().astype(int)
    sampled = sorted((assess(gaussian_plan(task, rng, h)) for h in holds), key=lambda c: c[0])
    _, plan, own = min((refine(*candidate) for candidate in sampled[:_STARTS]), key=lambda c: c[0])
    return plan, own
