"""The plan objective that suits a task's model and reward. Planners' arguments are checked here."""

from __future__ import annotations

import numpy as np

from agents.planning.cost_outlook import CostOutlook
from agents.planning.feature_outlook import FeatureGoalOutlook, FeatureOutlook
from agents.planning.filter_outlook import GoalOutlook, RewardOutlook
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.constrained import ConstrainedObjective
from agents.planning.objectives.goal import Goal, goal_behind
from agents.planning.objectives.noise import default_samples
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task


def episode_objective(
    task: Task, model: Model, weights: Array | None, samples: int | None, rng: np.random.Generator
) -> PlanObjective:
    """For a `Planner`'s arguments. A step's noise is averaged over `samples` points."""
    objective = _free_outlook(task, model, weights, samples, rng)
    return ConstrainedObjective(objective) if task.is_guarded else objective


def _free_outlook(
    task: Task, model: Model, weights: Array | None, samples: int | None, rng: np.random.Generator
) -> PlanObjective:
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


def open_loop_objective(
    task: Task, model: Model, goal: Goal, rng: np.random.Generator
) -> PlanObjective:
    """For a whole run whose inputs are fixed in advance."""
    kind = GoalOutlook if not task.dynamics.is_regression else FeatureGoalOutlook
    objective = kind(task, model, goal, default_samples(task, model), rng)
    objective.see(None, np.zeros((0, task.input_dim)))
    return objective
