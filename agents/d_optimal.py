"""D-optimal design, which knows nothing of the task."""

from __future__ import annotations

from agents.design.objectives import LogDeterminant
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class DOptimalAgent(PlanningAgent):
    """Maximises det Λ, which shrinks the volume of the confidence region."""

    def weights(self) -> Array:
        return self._weights_for(LogDeterminant(self.posterior.rough.uncertainty))
