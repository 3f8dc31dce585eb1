"""DynamicOED: Frank-Wolfe over the covariates that a system's policies can produce.

    minimise  Φ(Λ)  over the expected covariates Λ of one episode, under any mixture of policies

Frank-Wolfe needs the feasible point with the most tr(M Λ), for M = −∇Φ. That is a control problem
with an unknown model, which a regret minimiser solves by playing episodes. With the paper's step
size 1/(n + 1), the iterate is the mean of all covariates so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.design.objectives import Objective
from agents.design.regret import RegretMinimiser, Strategy, covariate_identity
from gym_taskexp.checks import Array, whole_number


class Design(NamedTuple):
    """Strategies, one an episode, and the sum of the covariates that they collected."""

    strategies: list[Strategy]
    covariates: Array


def dynamic_oed(
    objective: Objective, learner: RegretMinimiser, iterations: int, episodes: int = 1
) -> Design:
    """Minimise an objective of the mean covariates, in (iterations + 1) · episodes episodes.

    Args:
        objective: Φ.
        learner: Plays the episodes, each for the reward tr(M Λ) with M = −∇Φ.
        iterations: Frank-Wolfe steps, after a first round with M = I.
        episodes: The episodes of each round.

    Returns:
        The `strategies`, one an episode, and the sum of their `covariates`.

    Example:
        >>> import gymnasium as gym
        >>> from agents.design import LC3, LogDeterminant
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> len(dynamic_oed(LogDeterminant(), learner, iterations=3, episodes=2).strategies)
        8
    """
    whole_number("iterations", iterations)
    whole_number("episodes", episodes, 1)
    weights = covariate_identity(learner.task)
    strategies: list[Strategy] = []
    total_covariates = np.zeros_like(weights)
    for iteration in range(iterations + 1):
        if iteration > 0:
            weights = -objective.gradient(total_covariates / len(strategies))
        for _ in range(episodes):
            strategy, covariates = learner.play(weights)
            strategies.append(strategy)
            total_covariates += covariates
    return Design(strategies, total_covariates)
