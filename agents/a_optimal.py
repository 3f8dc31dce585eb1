"""A-optimal design, which knows nothing of the task."""

from __future__ import annotations

import numpy as np

from agents.design.objectives import WeightedTrace, error_units
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class AOptimalAgent(PlanningAgent):
    """Minimises tr Λ⁻¹, the summed variance of the parameters: see `error_units`."""

    def weights(self) -> Array:
        relative = np.diag(error_units(self.task, self.posterior.rough.mean) ** -2)
        return self._weights_for(WeightedTrace(relative, self.posterior.rough.uncertainty))
