"""Exploration that learns every direction equally well."""

from __future__ import annotations

from agents.design.objectives import SmallestEigenvalue, error_units
from agents.planning_agent import PlanningAgent
from gym_taskexp.checks import Array


class UniformAgent(PlanningAgent):
    """Maximises the covariates' smallest eigenvalue, which bounds the error in every direction.

    A physical model's errors are taken relative to the size of each parameter.

    Args:
        task: What to explore.
        planner: "ascent", "shooting", a table of a planner's settings, or a `Planner`.
        warmup: Gaussian episodes to begin with. By default, as few as give two transitions a
            feature, and none if the prior has a guess.
        sample_model: Plan on a draw from the posterior, as the paper does, and not on its mean.
        **options: As for `Agent`.

    Example:
        >>> import gymnasium as gym
        >>> from agents import UniformAgent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = UniformAgent(env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=3)
        >>> agent.fit().shape
        (6, 10)
    """

    def weights(self) -> Array:
        """M for the next episode, which rewards the directions that are known least."""
        posterior = self.posterior.rough
        units = error_units(self.task, posterior.mean)
        return self._weights_for(SmallestEigenvalue(posterior.uncertainty, units=units))
