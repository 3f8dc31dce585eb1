"""The information limit: after T episodes, no explorer's predicted excess is below c / T.

    c = min Φ(Λ),  with Φ(Λ) = ½ Σᵢ σᵢ² tr(𝓗ᵢ Λ⁻¹),

over one episode's expected covariates Λ, under all mixtures of policies that keep the budget in
expectation. The certificate is Cauchy-Schwarz: with M = −∇Φ(Λ) at any Λ, every feasible Λ' has
Φ(Λ') ≥ Φ(Λ)² / tr(M Λ'). So an upper bound on the reward tr(M Λ') is a lower bound on c.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from agents.design.limit_affine import affine_design
from agents.design.limit_scalar import scalar_design
from agents.design.objectives import WeightedTrace
from agents.planning import AscentPlanner, Goal, Weights
from agents.running.playing import play
from agents.running.progress import counted
from agents.running.seeding import Stream, child_seed, generator
from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.evaluation.quadrature import has_grid
from gym_taskexp.control.structure import affine_features
from gym_taskexp.envs.env import TaskEnv
from gym_taskexp.information import covariates_of
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Task

MAX_LIMIT_HORIZON = 10_000
_CERTIFIED_SHARE = 0.99
_SEARCH_EPISODES = 600
# With a filter, each step costs more and each episode does more good, so the search has a budget.
_FILTERED_STEPS = 4000
_FEW_EPISODES = 20  # until then, one episode moves the covariates too far for a linear reward
_PLANNER_ITERATIONS = 4


class Limit(NamedTuple):
    """`constant` is reached by the design `covariates`. No design beats `lower_bound`, if given."""

    constant: float
    lower_bound: float | None
    method: str
    covariates: Array

    @property
    def is_certified(self) -> bool:
        """Whether the bound is within 1%. Rounding can open a gap on a very unstable system."""
        return self.lower_bound is not None and self.lower_bound >= _CERTIFIED_SHARE * self.constant


def information_limit(env: Any) -> Limit:
    """Compute the constant c: after T episodes, no explorer's predicted excess is below c / T.

    It allows for entries that are known, but for no other prior.

    Args:
        env: The env, whose true system it reads. Its horizon may be at most 10,000.

    Returns:
        The `constant` c, the `covariates` of the design that reaches it, and the `method`. If it
        `is_certified`, its `lower_bound` is within 1%. Otherwise the true limit may be lower.

    Example:
        >>> import gymnasium as gym
        >>> limit = information_limit(gym.make("gym_taskexp:TaskExp-Drone-v0"))
        >>> round(limit.constant, 1), bool(limit.is_certified)
        (117.2, True)
    """
    scorer: Scorer = env.unwrapped.scorer
    task = scorer.task
    check_has_limit(task)
    if not np.isfinite(scorer.hessian).all():
        raise InputError("the true system's optimal controller diverges: check true_matrix")
    is_noisy = scorer.model.noise_var.any() or np.any(scorer.model.sensor_var)
    if not (is_noisy and scorer.hessian.any()):
        return Limit(0.0, 0.0, "nothing to learn", np.zeros(scorer.hessian.shape[1:]))
    objective = _predicted_excess(scorer)
    if task.dynamics.is_regression:
        certified = _certified_limit(scorer, objective)
        return certified or _planned_limit(scorer, objective, _SEARCH_EPISODES)
    episodes = int(np.clip(_FILTERED_STEPS // task.horizon, _FEW_EPISODES, _SEARCH_EPISODES))
    return _planned_limit(scorer, objective, episodes)


def check_has_limit(task: Task) -> None:
    """Refuse, before any slow work, a task whose limit cannot be computed."""
    if task.power is None and task.limits.peak_power == np.inf:
        raise InputError("the env's power is None: the limit needs a budget, or input bounds")
    if task.horizon > MAX_LIMIT_HORIZON:
        raise InputError(
            f"horizon is {task.horizon:,}, too long to find the limit: "
            f"use at most {MAX_LIMIT_HORIZON:,} steps"
        )


def _predicted_excess(scorer: Scorer) -> WeightedTrace:
    """Φ, with the known entries but without the prior's precision, which fades as T grows."""
    belief = scorer.uncertainty.belief or scorer.task.belief
    belief = belief._replace(precision=np.zeros_like(belief.precision))
    return WeightedTrace(scorer.hessian / 2, dataclasses.replace(scorer.uncertainty, belief=belief))


def _certified_limit(scorer: Scorer, objective: WeightedTrace) -> Limit | None:
    """The limit with a lower bound, if one of the two exact methods applies."""
    task = scorer.task
    if task.power is None or task.limits.is_bounded or task.dynamics.delays.longest:
        return None
    if not _is_time_invariant(task):
        return None
    if affine_features(task) is not None:
        method = "semidefinite program"
        solution = affine_design(task, scorer.model, objective)
    elif has_grid(task, scorer.model) and task.input_dim == 1:
        method = "dynamic programming on a grid"
        solution = scalar_design(task, scorer.model, objective)
    else:
        return None
    if solution is None:
        return None
    covariates, lower_bound = solution
    return Limit(objective.value(covariates), lower_bound, method, covariates)


def _is_time_invariant(task: Task) -> bool:
    """Whether the signals that the model reads stay the same through an episode."""
    course = task.course.by_name(0, task.horizon)
    return not any(np.ptp(course[name]) for name in task.dynamics.signals_read)


def _planned_limit(scorer: Scorer, objective: WeightedTrace, episodes: int) -> Limit:
    """Frank-Wolfe with the ascent planner, which here knows the true model and Hessian."""
    task = scorer.task
    model = scorer.model
    env = TaskEnv(task, model.parameters, noise_var=model.noise_var, sensor_var=model.sensor_var)
    planner = AscentPlanner(iterations=_PLANNER_ITERATIONS)
    burn_in = episodes // 10  # the first episodes chase a moving target
    total = np.zeros(objective.hessian.shape[1:])
    total_after_burn_in = np.zeros_like(total)
    for episode in counted(range(episodes), "planning episodes for the limit"):
        goal = Goal(objective, total, is_slight=episode >= _FEW_EPISODES)
        weights = Weights.towards(goal, -objective.gradient(total))
        policy = planner.policy(task, model, weights, generator(0, Stream.POLICY, episode))
        runs = play(env, task, policy, child_seed(0, Stream.ENV, episode)).runs("")
        covariates = covariates_of(task, model, runs)
        total = total + covariates
        if episode >= burn_in:
            total_after_burn_in += covariates
    design = total_after_burn_in / (episodes - burn_in)
    return Limit(objective.value(design), None, "best design found", design)
