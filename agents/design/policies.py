"""MinEig and LearnExpΠ: sets of exploration policies that are worth running again.

The proofs' stopping rules need astronomical budgets, so their constants are parameters here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from agents.design.dynamic_oed import Design, dynamic_oed
from agents.design.objectives import Regularised, WeightedTrace
from agents.design.regret import RegretMinimiser, Strategy
from gym_taskexp.checks import Array, real_number, whole_number


def rounds() -> Iterator[tuple[int, int]]:
    """The paper's (iterations, episodes of each) for DynamicOED, about doubling in total."""
    for j in itertools.count(1):
        yield math.ceil(2 ** (j / 3)) - 1, math.ceil(2 ** (2 * j / 3))


def rerun(learner: RegretMinimiser, strategies: Sequence[Strategy], episodes: int) -> Design:
    """Play exactly `episodes` episodes, going round `strategies`."""
    count = whole_number("episodes", episodes)
    if count < len(strategies):  # an even sample, since their order follows Frank-Wolfe's
        strategies = [strategies[i * len(strategies) // count] for i in range(count)]
    played = list(itertools.islice(itertools.cycle(strategies), count))
    zero = np.zeros((learner.task.dynamics.blocks[1],) * 2)
    return Design(played, sum(map(learner.rerun, played), zero))


def min_eig(learner: RegretMinimiser, threshold: float = 1.0, max_episodes: int = 1000) -> Design:
    """MinEig: policies whose covariates have λmin ≥ `threshold`.

    If `max_episodes` (4 or more) runs out first, returns the last round's policies.
    """
    real_number("threshold", threshold)
    last = learner.episodes + whole_number("max_episodes", max_episodes, 4)
    identity = np.eye(learner.task.dynamics.blocks[1])
    for iterations, episodes in rounds():
        total = (iterations + 1) * episodes
        if learner.episodes + total > last:
            break
        objective = Regularised(WeightedTrace(identity), total ** (-1 / 18) * identity)
        design = dynamic_oed(objective, learner, iterations, episodes)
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
    """LearnExpΠ: policies that, run again, nearly minimise tr(hessian Λ⁻¹).

    Each round reruns MinEig's policies for `uniform_share` of its length, as a regulariser for
    DynamicOED. It stops when a round improves the objective by less than the share `tolerance`, or
    before `max_episodes` (9 or more) would be exceeded.
    """
    real_number("tolerance", tolerance, allow_zero=True)
    share = min(real_number("uniform_share", uniform_share), 1.0)
    last = learner.episodes + whole_number("max_episodes", max_episodes, 9)
    full_rank = min_eig(learner, threshold, max(4, max_episodes // 4))
    objective, previous = WeightedTrace(hessian), math.inf
    design = full_rank
    for iterations, episodes in rounds():
        total = (iterations + 1) * episodes
        padding = math.ceil(share * total)
        if learner.episodes + total + padding > last:
            break
        base = rerun(learner, full_rank.strategies, padding)
        regularised = Regularised(objective, base.covariates / total)
        found = dynamic_oed(regularised, learner, iterations, episodes)
        design = Design(base.strategies + found.strategies, base.covariates + found.covariates)
        value = objective.value(design.covariates / len(design.strategies))
        # The first rounds have a single Frank-Wolfe step, and agree without having converged.
        if iterations > 1 and abs(previous - value) < tolerance * value:
            break
        previous = value
    return design
