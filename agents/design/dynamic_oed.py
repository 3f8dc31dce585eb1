"""DynamicOED: Frank-Wolfe over the covariates that a system's policies can produce."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.design.objectives import Objective
from agents.design.regret import RegretMinimiser, Strategy
from gym_taskexp.checks import Array, whole_number


class Design(NamedTuple):
    """Strategies, one an episode, and the sum of the covariates that they collected."""

    strategies: list[Strategy]
    covariates: Array


def dynamic_oed(
    objective: Objective, learner: RegretMinimiser, iterations: int, episodes: int = 1
) -> Design:
    """Minimise `objective` of the mean covariates, in (iterations + 1) · episodes episodes.

    Each iteration has `learner` play `episodes` episodes for the weights M = −∇Φ. With the paper's
    step size 1/(n+1), the iterate is just the mean of all covariates so far.
    """
    whole_number("iterations", iterations)
    whole_number("episodes", episodes, 1)
    weights = np.eye(learner.task.dynamics.blocks[1])  # the first round may play anything
    strategies: list[Strategy] = []
    total = np.zeros_like(weights)
    for _ in range(iterations + 1):
        if strategies:
            weights = -objective.gradient(total / len(strategies))
        for _ in range(episodes):
            strategy, covariates = learner.play(weights)
            strategies.append(strategy)
            total = total + covariates
    return Design(strategies, total)
