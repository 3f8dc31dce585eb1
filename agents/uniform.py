"""Exploration that learns every direction equally well."""

from __future__ import annotations

from agents.design.objectives import SmallestEigenvalue, error_units
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class UniformAgent(PlanningAgent):
    """Maximises λmin(Λ), which bounds the error in every direction: see `error_units`."""

    def weights(self) -> Array:
        posterior = self.posterior.rough
        units = error_units(self.task, posterior.mean)
        return self._descent(SmallestEigenvalue(posterior.uncertainty, units=units))
