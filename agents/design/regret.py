"""Regret minimisers: the oracle that DynamicOED calls."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.estimation import prior_posterior
from agents.planning import AscentPlanner, PlannerChoice, make_planner
from agents.running.episode import Policy, play
from agents.running.seeding import Stream, child_seed, generator, resolve_seed
from agents.safety.guard import guarded
from gym_taskexp.checks import Array
from gym_taskexp.information import covariates_of
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

# A policy that can be run again: it makes the policy of one episode from that episode's randomness.
Strategy = Callable[[np.random.Generator], Policy]


class RegretMinimiser(ABC):
    """Plays episodes on `env` that earn nearly the most reward tr(M Λ). A subclass has `choose`.

    `posterior`, `runs` and `episodes` cover all that it has played.
    """

    def __init__(self, env: Any, task: Task, *, seed: int | None = None) -> None:
        self.env, self.task, self.seed = env, task, resolve_seed(seed)
        self.posterior = prior_posterior(task)
        self.runs: list[Trajectory] = []
        self.episodes = 0

    @abstractmethod
    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        """The strategy for the next episode, when the reward has M = `weights`."""

    def play(self, weights: Array) -> tuple[Strategy, Array]:
        """Play one episode for this reward. Returns its strategy and its covariates."""
        strategy = self.choose(weights, generator(self.seed, Stream.LEARNING, self.episodes))
        return strategy, self.rerun(strategy)

    def rerun(self, strategy: Strategy) -> Array:
        """Play one episode of `strategy`, and return its covariates."""
        policy = strategy(generator(self.seed, Stream.POLICY, self.episodes))
        policy = guarded(policy, self.posterior, self.runs, self.seed, self.episodes)
        seed = child_seed(self.seed, Stream.ENV, self.episodes)
        runs = play(self.env, self.task, policy, seed).runs(f"episode {self.episodes}")
        self.posterior = self.posterior.updated(*runs)
        self.runs += runs
        self.episodes += 1
        return covariates_of(self.task, self.posterior.rough.model, runs)


class LC3(RegretMinimiser):
    """LC³ in the paper's posterior-sampling form: plan each episode on a fresh draw of θ."""

    def __init__(
        self, env: Any, task: Task, *, seed: int | None = None, planner: PlannerChoice = "ascent"
    ) -> None:
        super().__init__(env, task, seed=seed)
        self._planner = make_planner(planner)
        if isinstance(self._planner, AscentPlanner) and self._planner.interval is None:
            # A draw may be far from the truth, and its policy is run again: it needs its feedback.
            self._planner = dataclasses.replace(self._planner, interval=1)

    def choose(self, weights: Array, rng: np.random.Generator) -> Strategy:
        posterior = self.posterior.rough
        model = posterior.model._replace(parameters=posterior.sample(rng))
        return lambda episode_rng: self._planner.policy(self.task, model, weights, episode_rng)
