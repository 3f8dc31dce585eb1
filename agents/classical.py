"""The classical designs, which know nothing of the task."""

from __future__ import annotations

import numpy as np

from agents.design.objectives import LogDeterminant, WeightedTrace
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class AOptimalAgent(PlanningAgent):
    """Minimises tr Λ⁻¹, the summed variance of the entries of `A`."""

    def weights(self) -> Array:
        identity = np.eye(self.task.feature_dim)
        return self._descent(WeightedTrace(identity, self.posterior.uncertainty))


class DOptimalAgent(PlanningAgent):
    """Maximises det Λ, which shrinks the volume of the confidence region."""

    def weights(self) -> Array:
        return self._descent(LogDeterminant(self.posterior.uncertainty))
