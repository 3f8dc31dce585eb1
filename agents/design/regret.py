"""Regret minimisers: the oracle that DynamicOED calls."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.arguments import check_task
from agents.estimation import prior_posterior
from agents.planning import AscentPlanner, PlannerChoice, make_planner
from agents.running.episode import Policy
from agents.running.playing import play
from agents.running.seeding import Stream, child_seed, generator, resolve_seed
from agents.running.signal_argument import given_signals
from agents.safety.safety_filter import guarded
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# A policy that can be run again: it makes the policy of one episode from that episode's randomness.
Strategy = Callable[[np.random.Generator], Policy]


def covariate_identity(task: Task) -> Array:
    """The identity matrix in the shape of the task's covariates."""
    _, size = task.dynamics.blocks
    return np.eye(size)


class RegretMinimiser(ABC):
    """Plays episodes that earn nearly the most reward tr(M Λ), while it learns the model.

    A subclass writes `choose`.

    Args:
        env: The system to play on.
        task: What is known of it.
        seed: Fixes the learner's choices and the env's noise.

    Attributes:
        posterior: The estimate from all that it has played.
        runs: The trajectories of those episodes.
        episodes: How many it has played.

    Example:
        >>> import numpy as np
        >>> import gymnasium as gym
        >>> class Constant(RegretMinimiser):
        ...     def choose(self, weights, rng):
        ...         return lambda rng: lambda state, step, energy: np.ones(self.task.input_dim)
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = Constant(env, env.unwrapped.task, seed=0)
        >>> strategy, covariates = learner.play(np.eye(learner.task.feature_dim))
        >>> learner.episodes
        1
    """

    def __init__(self, env: Any, task: Task, *, seed: int | None = None) -> None:
        check_task(task)
        task.check_control_problem()
        self.env = env
        self.task = task
        self.seed = resolve_seed(seed)
        self.posterior = prior_posterior(task)
        self.runs: list[Trajectory] = []
        self.episodes = 0

    @abstractmethod
    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        """Choose the strategy for the next episode.

        Args:
            weights: The reward's M.
            rng: The only randomness to draw on.

        Returns:
            A function from an episode's generator to its `policy(state, step, energy_left)`.
        """

    def play(self, weights: Array) -> tuple[Strategy, Array]:
        """Choose a strategy for a reward, and play one episode of it.

        Args:
            weights: The reward's M.

        Returns:
            The strategy, and the episode's covariates.
        """
        strategy = self.choose(weights, generator(self.seed, Stream.LEARNING, self.episodes))
        return strategy, self.rerun(strategy)

    def rerun(self, strategy: Strategy) -> Array:
        """Play one episode of a strategy, and learn from it.

        Args:
            strategy: One that `choose` or `play` has returned.

        Returns:
            The episode's covariates.
        """
        rng = generator(self.seed, Stream.POLICY, self.episodes)
        policy = given_signals(self.task, strategy(rng))
        policy = guarded(policy, self.posterior, self.runs, self.seed, self.episodes)
        env_seed = child_seed(self.seed, Stream.ENV, self.episodes)
        runs = play(self.env, self.task, policy, env_seed).runs(f"episode {self.episodes}")
        self.posterior = self.posterior.updated(*runs)
        self.runs += runs
        self.episodes += 1
        return covariates_of(self.task, self.posterior.rough.model, runs)


class LC3(RegretMinimiser):
    """LC³ in the paper's posterior-sampling form: it plans each episode on a fresh draw of θ.

    Args:
        env: The system to play on.
        task: What is known of it.
        seed: Fixes the learner's choices and the env's noise.
        planner: "ascent", "shooting", a table of settings, or a `Planner`.

    Example:
        >>> import numpy as np
        >>> import gymnasium as gym
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> strategy, covariates = learner.play(np.eye(learner.task.feature_dim))
        >>> covariates.shape
        (10, 10)
    """

    def __init__(
        self, env: Any, task: Task, *, seed: int | None = None, planner: PlannerChoice = "ascent"
    ) -> None:
        super().__init__(env, task, seed=seed)
        self._planner = make_planner(planner)
        if isinstance(self._planner, AscentPlanner) and self._planner.interval is None:
            # A draw may be far from the truth, and its policy is run again: it needs its feedback.
            self._planner = dataclasses.replace(self._planner, interval=1)

    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        """Draw θ from the posterior, and return the planner's strategy for that model.

        Args:
            weights: The reward's M.
            rng: The randomness of the draw.
        """
        posterior = self.posterior.rough
        model = posterior.model._replace(parameters=posterior.sample(rng))
        return functools.partial(self._planner.policy, self.task, model, weights)
