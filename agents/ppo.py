"""Proximal policy optimisation as a baseline."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from agents.model_free import ACTION_RANGE, ModelFreeAgent, Spaces
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.task import Task


class PPOAgent(ModelFreeAgent):
    """PPO, updated after every `update_every` episodes; by default, about every 200 steps."""

    def __init__(self, task: Task, *, update_every: int | None = None, **options: Any) -> None:
        super().__init__(task, **options)
        every = math.ceil(200 / task.horizon) if update_every is None else update_every
        self._update_every = whole_number("update_every", every, 1)

    def _new_model(self) -> PPO:
        return PPO(
            "MlpPolicy",
            Spaces(self.task),
            self._learning_rate,
            target_kl=0.03,  # batches this small would otherwise throw the policy about
            policy_kwargs={"log_std_init": -math.log(ACTION_RANGE)},  # spends about the budget
            device="cpu",
        )

    def _optimisers(self) -> list[torch.optim.Optimizer]:
        return [self._model.policy.optimizer]

    def _sample(self, scaled: torch.Tensor, noise: Array) -> Array:
        normal = self._model.policy.get_distribution(scaled).distribution
        return np.asarray(normal.loc[0].numpy() + normal.scale[0].numpy() * noise)

    def _learn(self) -> None:
        if self.episodes % self._update_every:
            return
        model = self._model
        (observations, actions, rewards, ends) = self._transitions()
        with torch.no_grad():  # the policy has not changed since it chose these actions
            values, log_probs, _ = model.policy.evaluate_actions(
                torch.as_tensor(observations), torch.as_tensor(actions, dtype=torch.float32)
            )
        buffer = model.rollout_buffer
        buffer.buffer_size = len(ends)
        buffer.reset()
        for k, starts in enumerate(np.roll(ends, 1)):
            buffer.add(observations[k], actions[k], rewards[k], starts, values[k], log_probs[k])
        buffer.compute_returns_and_advantage(torch.zeros(1), np.ones(1))
        model.train()
        self.memory["steps"] = self.memory["steps"][:0]
