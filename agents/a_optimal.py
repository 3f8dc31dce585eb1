"""A-optimal design, which knows nothing of the task."""

from __future__ import annotations

import numpy as np

from agents.design.objectives import WeightedTrace
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class AOptimalAgent(PlanningAgent):
    """Minimises tr Λ⁻¹, the summed variance of the entries of `A`."""

    def weights(self) -> Array:
        identity = np.eye(self.task.dynamics.blocks[1])
        return self._descent(WeightedTrace(identity, self.posterior.rough.uncertainty))
