"""Exploration that learns every direction equally well."""

from __future__ import annotations

from agents.design.objectives import SmallestEigenvalue
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class UniformAgent(PlanningAgent):
    """Maximises λmin(Λ), which bounds the error of `A` in operator norm."""

    def weights(self) -> Array:
        return self._descent(SmallestEigenvalue(self.posterior.rough.uncertainty))
