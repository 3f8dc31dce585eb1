"""Soft actor-critic as a baseline."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC

from agents.model_free import ModelFreeAgent, Spaces
from gym_taskexp.checks import Array, InputError, real_number
from gym_taskexp.task import Task

_MOST_UPDATES_PER_STEP = 1_000


class SACAgent(ModelFreeAgent):
    """SAC, with `updates_per_step` gradient steps for each step of the system."""

    def __init__(self, task: Task, *, updates_per_step: float = 1.0, **options: Any) -> None:
        super().__init__(task, **options)
        self._updates_per_step = real_number("updates_per_step", updates_per_step)
        if updates_per_step > _MOST_UPDATES_PER_STEP:
            raise InputError(
                f"updates_per_step is {updates_per_step:g}: give at most {_MOST_UPDATES_PER_STEP:,}"
            )
        self._buffered = 0

    def _new_model(self) -> SAC:
        env = Spaces(self.task)
        sizes = {"net_arch": [64, 64]}
        return SAC(
            "MlpPolicy",
            env,
            self._learning_rate,
            ent_coef="auto_0.1",
            policy_kwargs=sizes,
            device="cpu",
        )

    def _optimisers(self) -> list[torch.optim.Optimizer]:
        model = self._model
        return [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]

    def _sample(self, scaled: torch.Tensor, noise: Array) -> Array:
        mean, log_std, _ = self._model.actor.get_action_dist_params(scaled)
        return np.tanh(mean[0].numpy() + log_std[0].exp().numpy() * noise)

    def _learn(self) -> None:
        model = self._model
        (observations, actions, rewards, ends) = self._transitions()
        for k in range(self._buffered, len(ends)):
            following = observations[k if ends[k] else k + 1]
            model.replay_buffer.add(
                observations[k], following, actions[k], rewards[k], ends[k], [{}]
            )
        self._buffered = len(ends)
        model.train(math.ceil(self._updates_per_step * len(self._steps)), model.batch_size)
