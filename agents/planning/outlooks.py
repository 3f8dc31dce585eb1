"""The outlook that suits a model and a reward. Regressors have kernels that need no filter."""

from __future__ import annotations

import numpy as np

from agents.planning.base import Goal, goal_behind
from agents.planning.cost_outlook import CostOutlook
from agents.planning.feature_outlook import FeatureGoalOutlook, FeatureOutlook
from agents.planning.filter_outlook import GoalOutlook, RewardOutlook
from agents.planning.limited_outlook import LimitedOutlook
from agents.planning.noise import default_samples
from agents.planning.outlook import Outlook
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task


def episode_outlook(
    task: Task, model: Model, weights: Array | None, samples: int | None, rng: np.random.Generator
) -> Outlook:
    """For a `Planner`'s arguments. A step's noise is averaged over `samples` points."""
    outlook = _free_outlook(task, model, weights, samples, rng)
    return LimitedOutlook(outlook) if task.is_guarded else outlook


def _free_outlook(
    task: Task, model: Model, weights: Array | None, samples: int | None, rng: np.random.Generator
) -> Outlook:
    dynamics = task.dynamics
    if weights is None and (not dynamics.is_regression or dynamics.delays.longest):
        return CostOutlook(task, model)  # a cost is of the inputs given, not of those that act
    samples = samples or default_samples(task, model)
    if weights is None or dynamics.is_regression:
        return FeatureOutlook(
            task, model, None if weights is None else np.asarray(weights), samples
        )
    goal = goal_behind(weights)
    if goal is not None and not goal.is_slight:
        return GoalOutlook(task, model, goal, samples, rng)
    return RewardOutlook(task, model, np.asarray(weights), samples, goal)


def run_outlook(task: Task, model: Model, goal: Goal, rng: np.random.Generator) -> Outlook:
    """For a whole run whose inputs are fixed in advance."""
    kind = GoalOutlook if not task.dynamics.is_regression else FeatureGoalOutlook
    outlook = kind(task, model, goal, default_samples(task, model), rng)
    outlook.see(None, np.zeros((0, task.input_dim)))
    return outlook
