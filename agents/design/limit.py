"""The information limit: after T episodes, no explorer's predicted excess is below c / T.

c is the least predicted excess of one episode's expected covariates, over all mixtures of policies
that keep the budget in expectation. The certificate is Cauchy-Schwarz: with Φ(Λ) = tr(H̄ Λ⁻¹) and
M = −∇Φ(Λ) at any Λ, every feasible Λ' has Φ(Λ') ≥ Φ(Λ)² / tr(M Λ').
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from agents.design.limit_affine import affine_design
from agents.design.limit_scalar import scalar_design
from agents.design.objectives import WeightedTrace
from agents.planning import AscentPlanner
from agents.planning.base import Goal, Weights
from agents.running.episode import play
from agents.running.seeding import Stream, child_seed, generator
from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.evaluation.exact import has_grid
from gym_taskexp.control.structure import affine_features
from gym_taskexp.envs.env import TaskEnv
from gym_taskexp.information import covariates_of
from gym_taskexp.scoring import Scorer

_SEARCH_EPISODES = 600
_FILTERED_STEPS, _FEW_EPISODES = 4000, 20


class Limit(NamedTuple):
    """`constant` is reached by the design `covariates`. No design beats `lower_bound`, if given."""

    constant: float
    lower_bound: float | None
    method: str
    covariates: Array

    @property
    def is_certified(self) -> bool:
        """Whether the bound is within 1%. Rounding can open a gap on a very unstable system."""
        return self.lower_bound is not None and self.lower_bound >= 0.99 * self.constant


def information_limit(env: Any) -> Limit:
    """The limit of an env's true system. It allows for known entries, but for no other prior."""
    scorer: Scorer = env.unwrapped.scorer
    task, model = scorer.task, scorer.model
    if task.power is None and task.limits.peak_power == np.inf:
        raise InputError("the env's power is None: the limit needs a budget, or input bounds")
    if not np.isfinite(scorer.hessian).all():
        raise InputError("the true system's optimal controller diverges: check true_matrix")
    dynamics, belief = task.dynamics, scorer.uncertainty.belief or task.belief
    belief = belief._replace(precision=np.zeros_like(belief.precision))
    objective = WeightedTrace(
        scorer.hessian / 2, dataclasses.replace(scorer.uncertainty, belief=belief)
    )
    if not ((model.noise_var.any() or np.any(model.sensor_var)) and scorer.hessian.any()):
        return Limit(0.0, 0.0, "nothing to learn", np.zeros((dynamics.blocks[1],) * 2))
    found = None
    is_plain = dynamics.is_regression and not dynamics.delays.longest
    if is_plain and task.power is not None and not task.limits.is_bounded:
        if affine_features(task) is not None:
            method, found = "semidefinite program", affine_design(task, model, objective)
        elif has_grid(task, model) and task.input_dim == 1:
            method, found = "dynamic programming on a grid", scalar_design(task, model, objective)
    if found is None:
        covariates = _best_planned_design(scorer, objective)
        return Limit(objective.value(covariates), None, "best design found", covariates)
    covariates, lower_bound = found
    return Limit(objective.value(covariates), lower_bound, method, covariates)


def _best_planned_design(scorer: Scorer, objective: WeightedTrace) -> Array:
    """Episode after episode of the ascent planner, which here knows the true model and Hessian."""
    task, model = scorer.task, scorer.model
    env = TaskEnv(task, model.parameters, noise_var=model.noise_var, sensor_var=model.sensor_var)
    planner, episodes = AscentPlanner(iterations=4), _SEARCH_EPISODES
    if not task.dynamics.is_regression:  # each step costs more, and each episode does more good
        episodes = int(np.clip(_FILTERED_STEPS // task.horizon, _FEW_EPISODES, episodes))
    total, kept = np.zeros((2, *objective.hessian.shape[1:]))
    for episode in range(episodes):
        goal = Goal(objective, total, is_slight=episode >= _FEW_EPISODES)
        weights = Weights.towards(goal, -objective.gradient(total))
        policy = planner.policy(task, model, weights, generator(0, Stream.POLICY, episode))
        runs = play(env, task, policy, child_seed(0, Stream.ENV, episode)).runs("")
        own = covariates_of(task, model, runs)
        total = total + own
        if episode >= episodes // 10:  # the first episodes chase a moving target
            kept += own
    return np.asarray(kept / (episodes - episodes // 10))
