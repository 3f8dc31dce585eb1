"""MinEig and LearnExpΠ: sets of exploration policies that are worth running again.

The proofs' stopping rules need astronomical budgets, so their constants are parameters here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.design.dynamic_oed import Design, dynamic_oed
from agents.design.objectives import Regularised, WeightedTrace
from agents.design.regret import RegretMinimiser, Strategy, covariate_identity
from gym_taskexp.checks import Array, real_number, whole_number

_FIRST_ROUND_EPISODES = 4
MIN_LEARNING_EPISODES = 2 * _FIRST_ROUND_EPISODES + 1  # MinEig's round, a rerun, and one more round
_RIDGE_EXPONENT = -1 / 18  # MinEig's ridge is a round's episodes to this power, as in the paper


class _Round(NamedTuple):
    """The arguments of one call of DynamicOED."""

    iterations: int
    episodes_each: int

    @property
    def episodes(self) -> int:
        return (self.iterations + 1) * self.episodes_each


def _rounds() -> Iterator[_Round]:
    """The paper's schedule, in which round j has about 2ʲ episodes."""
    for j in itertools.count(1):
        yield _Round(math.ceil(2 ** (j / 3)) - 1, math.ceil(2 ** (2 * j / 3)))


def rerun(learner: RegretMinimiser, strategies: Sequence[Strategy], episodes: int) -> Design:
    """Play learned strategies again, in turn.

    Args:
        learner: Plays the episodes.
        strategies: Those of an earlier design.
        episodes: Exactly how many to play.

    Returns:
        The `strategies` that were played, one an episode, and the sum of their `covariates`.

    Example:
        >>> import gymnasium as gym
        >>> from agents.design import LC3, min_eig
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> design = min_eig(learner, max_episodes=4)
        >>> len(rerun(learner, design.strategies, 6).strategies)
        6
    """
    episodes = whole_number("episodes", episodes)
    if episodes < len(strategies):  # an even sample, since their order follows Frank-Wolfe's
        strategies = [strategies[i * len(strategies) // episodes] for i in range(episodes)]
    played = list(itertools.islice(itertools.cycle(strategies), episodes))
    covariates = np.zeros_like(covariate_identity(learner.task))
    for strategy in played:
        covariates += learner.rerun(strategy)
    return Design(played, covariates)


def min_eig(learner: RegretMinimiser, threshold: float = 1.0, max_episodes: int = 1000) -> Design:
    """MinEig: find policies whose covariates together have full rank.

    Args:
        learner: Plays the episodes.
        threshold: The smallest eigenvalue that the covariates must reach.
        max_episodes: The most to play, 4 or more. If they run out, the last round's policies are
            returned.

    Returns:
        The `strategies`, one an episode, and the sum of their `covariates`.

    Example:
        >>> import numpy as np
        >>> import gymnasium as gym
        >>> from agents.design import LC3
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> design = min_eig(learner, threshold=1.0)
        >>> bool(np.linalg.eigvalsh(design.covariates)[0] >= 1.0)
        True
    """
    real_number("threshold", threshold)
    end = learner.episodes + whole_number("max_episodes", max_episodes, _FIRST_ROUND_EPISODES)
    identity = covariate_identity(learner.task)
    for schedule in _rounds():
        if learner.episodes + schedule.episodes > end:
            break
        ridge = schedule.episodes**_RIDGE_EXPONENT * identity
        objective = Regularised(WeightedTrace(identity), ridge)
        design = dynamic_oed(objective, learner, schedule.iterations, schedule.episodes_each)
        if np.linalg.eigvalsh(design.covariates)[0] >= threshold:
            break
    return design


def learn_exploration_policies(
    hessian: Array,
    learner: RegretMinimiser,
    max_episodes: int = 1000,
    *,
    threshold: float = 1.0,
    tolerance: float = 0.1,
    uniform_share: float = 0.2,
) -> Design:
    """LearnExpΠ: find policies that, run again, nearly minimise tr(H̄ Λ⁻¹).

    It calls DynamicOED in rounds that double in length. Each round first reruns MinEig's policies,
    whose covariates keep the objective smooth.

    Args:
        hessian: H̄ (dφ × dφ).
        learner: Plays the episodes.
        max_episodes: The most to play, 9 or more.
        threshold: As for `min_eig`.
        tolerance: It stops when a round changes the objective by less than this share.
        uniform_share: The reruns of MinEig's policies, as a share of the round's length.

    Returns:
        The last round's `strategies`, one an episode, and the sum of their `covariates`.

    Example:
        >>> import numpy as np
        >>> import gymnasium as gym
        >>> from agents.design import LC3
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> hessian = np.eye(env.unwrapped.task.feature_dim)
        >>> design = learn_exploration_policies(hessian, learner, max_episodes=9)
        >>> len(design.strategies), learner.episodes
        (5, 9)
    """
    real_number("tolerance", tolerance, allow_zero=True)
    uniform_share = min(real_number("uniform_share", uniform_share), 1.0)
    end = learner.episodes + whole_number("max_episodes", max_episodes, MIN_LEARNING_EPISODES)
    full_rank = min_eig(learner, threshold, max(_FIRST_ROUND_EPISODES, max_episodes // 4))
    objective = WeightedTrace(hessian)
    design = full_rank
    previous_value = math.inf
    for schedule in _rounds():
        uniform_episodes = math.ceil(uniform_share * schedule.episodes)
        if learner.episodes + uniform_episodes + schedule.episodes > end:
            break
        uniform = rerun(learner, full_rank.strategies, uniform_episodes)
        regularised = Regularised(objective, uniform.covariates / schedule.episodes)
        targeted = dynamic_oed(regularised, learner, schedule.iterations, schedule.episodes_each)
        design = Design(
            uniform.strategies + targeted.strategies, uniform.covariates + targeted.covariates
        )
        value = objective.value(design.covariates / len(design.strategies))
        # The first rounds have a single Frank-Wolfe step, and agree without having converged.
        if schedule.iterations > 1 and abs(previous_value - value) < tolerance * value:
            break
        previous_value = value
    return design
