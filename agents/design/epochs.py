"""The paper's Algorithm 1, as it is stated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.design.policies import learn_exploration_policies, rerun
from agents.design.regret import RegretMinimiser
from agents.estimation import prior_posterior
from agents.running.seeding import Stream, generator
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.control.base import Controller


class Outcome(NamedTuple):
    controller: Controller
    estimate: Array
    epoch_lengths: list[int]


def optimal_exploration(
    learner: RegretMinimiser,
    episodes: int,
    *,
    first_epoch: int = 20,
    pool_data: bool = True,
    **constants: float,
) -> Outcome:
    """Play exactly `episodes` episodes in doubling epochs, and return the final controller.

    An epoch takes 𝓗 at the last estimate, spends up to half its length in LearnExpΠ (which gets
    `constants`), and the rest on rerunning those policies. The last epoch takes what is left.
    With `pool_data=False` each estimate uses its epoch's reruns alone, as the proof does.
    """
    length = whole_number("first_epoch", first_epoch, 18)
    left = whole_number("episodes", episodes, length)
    task, lengths = learner.task, []
    hessian = np.eye(task.dynamics.blocks[1])  # there is no estimate yet
    while left:
        length = length if left >= 3 * length else left
        end = learner.episodes + length
        design = learn_exploration_policies(hessian, learner, length // 2, **constants)
        first_rerun = len(learner.runs)
        rerun(learner, design.strategies, end - learner.episodes)
        posterior = learner.posterior
        if not pool_data:
            posterior = prior_posterior(task).updated(*learner.runs[first_rerun:])
        rng = generator(learner.seed, Stream.HESSIAN, learner.episodes)
        controller = task.controller.optimise(task, posterior.model, rng)
        lengths.append(length)
        left, length = left - length, 2 * length
        if left:
            blocks = task.controller.hessian_blocks(controller, posterior.model, rng)
            if np.isfinite(blocks).all():
                hessian = blocks.sum(axis=0)
    return Outcome(controller, posterior.mean, lengths)
