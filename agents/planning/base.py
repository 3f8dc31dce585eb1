"""The interface of planners."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from agents.running.episode import Policy
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task


class Planner(ABC):
    """Settings only. All plans live in the policy, so none outlasts its episode."""

    @abstractmethod
    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        """A policy that maximises Σ φᵀ weights φ on `model` or, with no weights, minimises cost."""
