"""The paper's Algorithm 1, as it is stated: exploration in epochs that double in length."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.design.policies import MIN_LEARNING_EPISODES, learn_exploration_policies, rerun
from agents.design.regret import RegretMinimiser, covariate_identity
from agents.estimation import prior_posterior
from agents.running.seeding import Stream, generator
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.control.base import Controller
from gym_taskexp.control.blocks import checked_blocks


class Outcome(NamedTuple):
    """The final controller, the estimate that it is for, and the episodes of each epoch."""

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
    """Run the paper's Algorithm 1, and return the final controller.

    An epoch takes the Hessian at the last estimate, spends up to half its length in learning
    exploration policies for it, and the rest on running those again.

    Args:
        learner: Plays the episodes.
        episodes: Exactly how many to play. The last epoch takes what is left.
        first_epoch: The first epoch's episodes, 18 or more. Each later one has twice as many.
        pool_data: False to base each estimate on its epoch's reruns alone, as the proof does.
        **constants: Keywords of `learn_exploration_policies`.

    Returns:
        The `controller`, its `estimate` of the parameters, and the `epoch_lengths`.

    Example:
        >>> import gymnasium as gym
        >>> from agents.design import LC3
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0", horizon=10)
        >>> learner = LC3(env, env.unwrapped.task, seed=0)
        >>> optimal_exploration(learner, 70).epoch_lengths
        [20, 50]
    """
    first_epoch = whole_number("first_epoch", first_epoch, 2 * MIN_LEARNING_EPISODES)
    lengths = _epoch_lengths(whole_number("episodes", episodes, first_epoch), first_epoch)
    task = learner.task
    hessian = covariate_identity(task)  # there is no estimate yet
    for epoch, length in enumerate(lengths, start=1):
        epoch_end = learner.episodes + length
        design = learn_exploration_policies(hessian, learner, length // 2, **constants)
        first_rerun = len(learner.runs)
        rerun(learner, design.strategies, epoch_end - learner.episodes)
        if pool_data:
            posterior = learner.posterior
        else:
            posterior = prior_posterior(task).updated(*learner.runs[first_rerun:])
        rng = generator(learner.seed, Stream.HESSIAN, learner.episodes)
        controller = task.controller.optimise(task, posterior.model, rng)
        if epoch < len(lengths):
            blocks = task.controller.hessian_blocks(controller, posterior.model, rng)
            if np.isfinite(blocks).all():
                hessian = checked_blocks(task, 1, blocks).sum(axis=0)
    return Outcome(controller, posterior.mean, lengths)


def _epoch_lengths(episodes: int, first_epoch: int) -> list[int]:
    """An epoch is the last if it would leave too few episodes for one of twice its length."""
    lengths = []
    length = first_epoch
    while episodes - length >= 2 * length:
        lengths.append(length)
        episodes -= length
        length *= 2
    return [*lengths, episodes]
