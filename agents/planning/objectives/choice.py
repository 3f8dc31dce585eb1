"""The plan objective that suits a task's model and reward. Planners' arguments are checked here."""

from __future__ import annotations

import math

import numpy as np

from agents.arguments import check_can_explore
from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.constrained import ConstrainedObjective
from agents.planning.objectives.cost import CostObjective
from agents.planning.objectives.features import FeatureGoalObjective, FeatureObjective
from agents.planning.objectives.goal import Goal, goal_behind
from agents.planning.objectives.information import FisherGoalObjective, FisherTraceObjective
from agents.planning.objectives.noise import feature_sample_count, filter_sample_count
from gym_taskexp.checks import Array, InputError, brief, finite_array, float_array
from gym_taskexp.task import Model, Task


def episode_objective(
    task: Task, model: Model, weights: Array | None, samples: int | None, rng: np.random.Generator
) -> PlanObjective:
    """For a `Planner`'s arguments. A step's noise is averaged over `samples` points."""
    check_can_explore(task)
    objectives = _objectives_for(task, _checked_model(task, model), rng)
    if weights is None:
        objective = objectives.for_cost(samples)
    else:
        width = task.dynamics.blocks[1]
        matrix = finite_array("weights", np.asarray(weights), (width, width))
        objective = objectives.for_weights(matrix, goal_behind(weights), samples)
    return ConstrainedObjective(objective) if task.is_guarded else objective


def open_loop_objective(
    task: Task, model: Model, goal: Goal, rng: np.random.Generator
) -> PlanObjective:
    """For a whole run whose inputs are fixed in advance."""
    objective = _objectives_for(task, _checked_model(task, model), rng).for_open_loop(goal)
    objective.see(None, np.zeros((0, task.input_dim)))
    return objective


class _FilterObjectives:
    """Those that serve any model, through its filter."""

    def __init__(self, task: Task, model: Model, rng: np.random.Generator) -> None:
        self.task = task
        self.model = model
        self.rng = rng

    def for_cost(self, samples: int | None) -> PlanObjective:
        return CostObjective(self.task, self.model)

    def for_weights(self, weights: Array, goal: Goal | None, samples: int | None) -> PlanObjective:
        samples = samples or filter_sample_count(self.task, self.model)
        if goal is None or goal.is_slight:
            return FisherTraceObjective(self.task, self.model, weights, samples, goal)
        return FisherGoalObjective(self.task, self.model, goal, samples, self.rng)

    def for_open_loop(self, goal: Goal) -> PlanObjective:
        samples = filter_sample_count(self.task, self.model)
        return FisherGoalObjective(self.task, self.model, goal, samples, self.rng)


class _RegressionObjectives(_FilterObjectives):
    """Faster ones for a regression, whose covariates are just Σ φ φᵀ."""

    def for_cost(self, samples: int | None) -> PlanObjective:
        # The fast kernels see only the inputs that act, and a cost is of those that are given.
        if self.task.dynamics.delays.longest:
            return super().for_cost(samples)
        samples = samples or feature_sample_count(self.task, self.model)
        return FeatureObjective(self.task, self.model, None, samples)

    def for_weights(self, weights: Array, goal: Goal | None, samples: int | None) -> PlanObjective:
        samples = samples or feature_sample_count(self.task, self.model)
        return FeatureObjective(self.task, self.model, weights, samples)

    def for_open_loop(self, goal: Goal) -> PlanObjective:
        samples = feature_sample_count(self.task, self.model)
        return FeatureGoalObjective(self.task, self.model, goal, samples, self.rng)


def _objectives_for(task: Task, model: Model, rng: np.random.Generator) -> _FilterObjectives:
    family = _RegressionObjectives if task.dynamics.is_regression else _FilterObjectives
    return family(task, model, rng)


def _checked_model(task: Task, model: Model) -> Model:
    """A copy of `model` with the shapes that kernels expect."""
    if not isinstance(model, Model):
        raise InputError(f"model is {brief(model)}: give a Model, such as agent.posterior.model")
    return Model(
        finite_array("the model's parameters", model.parameters, task.shape),
        _variances("the model's noise_var", model.noise_var, task.state_dim),
        _variances("the model's sensor_var", model.sensor_var, task.output_dim),
    )


def _variances(name: str, value: Array | float, size: int) -> Array:
    variances = float_array(name, value, (size,))
    if not all(0 <= variance < math.inf for variance in variances.tolist()):
        raise InputError(f"{name} is {brief(value)}: give finite numbers of 0 or more")
    return variances
