"""The interface of planners."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from agents.running.episode import Policy
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task

MAX_CANDIDATES = 100_000


class Planner(ABC):
    """Turns a model and a reward into the policy of one episode.

    A planner holds settings only. Plans live in the policy, so none outlasts its episode. Write
    `policy` in a subclass, and give an instance to an agent as `planner=`.

    Example:
        >>> from agents import Planner
        >>> class Resting(Planner):
        ...     def policy(self, task, model, weights, rng):
        ...         return lambda outputs, step, energy: task.limits.rest
        >>> isinstance(Resting(), Planner)
        True
    """

    @abstractmethod
    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        """Make a policy that maximises tr(`weights` · the episode's covariates) on `model`.

        Args:
            task: The task, whose limits the inputs must keep.
            model: The parameters and noise variances to plan on.
            weights: A square matrix M. For a task with features and exact sensors it has a row for
                each feature, and a step earns φᵀ M φ. Otherwise it has a row for each parameter,
                and weighs the Fisher information. None asks for the least cost instead.
            rng: The source of all the policy's randomness.

        Returns:
            A function `policy(outputs, step, energy_left)` that gives the input. Call it once for
            each step of one episode, in turn.
        """
