"""The agents that plan: a warm-up, then a fresh model and reward for each episode."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from agents.base import Agent
from agents.design.objectives import Objective
from agents.gaussian import gaussian_policy
from agents.planning import Goal, PlannerChoice, Weights, make_planner
from agents.running.episode import Policy
from gym_taskexp.checks import Array, InputError, brief, finite_array, whole_number
from gym_taskexp.task import Task

# With fewer episodes' worth of data, the next one moves the covariates too far for a linear reward.
_FEW_EPISODES = 20


class PlanningAgent(Agent):
    """Plans each episode, and replans within the energy left as it goes.

    Args:
        task: What to explore.
        planner: "ascent", "shooting", a table of a planner's settings, or a `Planner`.
        warmup: Gaussian episodes to begin with. By default, as few as give two transitions a
            feature, and none if the prior has a guess.
        sample_model: Plan on a draw from the posterior, as the paper does, and not on its mean.
        **options: As for `Agent`.
    """

    def __init__(
        self,
        task: Task,
        *,
        planner: PlannerChoice = "ascent",
        warmup: int | None = None,
        sample_model: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(task, **options)
        if not isinstance(sample_model, bool):
            raise InputError(f"sample_model is {brief(sample_model)}: give true or false")
        self._planner = make_planner(planner)
        self._sample_model = sample_model
        self._warmup = None if warmup is None else whole_number("warmup", warmup)

    @abstractmethod
    def weights(self) -> Array | None:
        """M for the next episode, or None to minimise the task's cost.

        A step's reward is φᵀ M φ or, for any model, tr(M Sᵀ Σ⁻¹ S).
        """

    def policy(self, rng: np.random.Generator) -> Policy:
        """Gaussian inputs during the warm-up, and then a plan for `weights`.

        Args:
            rng: The episode's generator.
        """
        if self._is_warming_up():
            return gaussian_policy(self.task, rng)
        return self._plan(self.weights(), rng)

    def _plan(self, weights: Array | None, rng: np.random.Generator) -> Policy:
        model = self.posterior.rough.model
        if self._sample_model:
            model = model._replace(parameters=self.posterior.rough.sample(rng))
        return self._planner.policy(self.task, model, weights, rng)

    def _is_warming_up(self) -> bool:
        if self._warmup is not None:
            return self.episodes < self._warmup
        return not self.task.dynamics.has_guess and self.posterior.count < 2 * self.task.shape[-1]

    def _weights_for(self, objective: Objective) -> Array:
        """M = −∇Φ at the covariates so far: one Frank-Wolfe step an episode."""
        posterior = self.posterior.rough
        covariates = posterior.covariates
        gradient = objective.gradient(covariates.copy())
        weights = -finite_array("the objective's gradient", gradient, covariates.shape)
        draw = None if posterior.count else posterior.sample
        has_much_data = posterior.count >= _FEW_EPISODES * self.task.horizon
        return Weights.towards(Goal(objective, covariates, draw, has_much_data), weights)


class DesignAgent(PlanningAgent):
    """Minimises any objective of the covariates.

    Args:
        task: What to explore.
        objective: The `Objective` to minimise.
        **options: `planner`, `warmup` and `sample_model` as for `UniformAgent`, and `Agent`'s.

    Example:
        >>> import gymnasium as gym
        >>> from agents import DesignAgent
        >>> from agents.design import LogDeterminant
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = DesignAgent(env.unwrapped.task, objective=LogDeterminant(), seed=0)
        >>> agent.explore(env, episodes=3)
    """

    def __init__(self, task: Task, *, objective: Objective, **options: Any) -> None:
        super().__init__(task, **options)
        if not isinstance(objective, Objective):
            raise InputError(f"objective is {brief(objective)}: give an instance of Objective")
        self._objective = objective

    def weights(self) -> Array:
        """M for the next episode: the objective's gradient, negated."""
        return self._weights_for(self._objective)
