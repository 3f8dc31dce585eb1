"""Wrappers for exploring by reinforcement learning."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, finite_array


class InformationReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Rewards a step with φᵀ M φ. The task's own reward moves to `info["task_reward"]`.

    Set `weights` to change M between episodes. For task-driven exploration, M = Λ⁻¹ H̄ Λ⁻¹.
    """

    def __init__(self, env: gym.Env[Any, Any], weights: ArrayLike) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, weights=weights)
        gym.Wrapper.__init__(self, env)
        task = getattr(env.unwrapped, "task", None)
        if task is None:
            raise InputError(f"{env} has no task, so no features: wrap it in GymAdapter first")
        self._shape = task.feature_dim, task.feature_dim
        self.weights = weights

    @property
    def weights(self) -> Array:
        return self._weights

    @weights.setter
    def weights(self, value: ArrayLike) -> None:
        self._weights = finite_array("weights", value, self._shape)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        features, info["task_reward"] = info["features"], reward
        information = float(features @ self._weights @ features) if info.get("valid", True) else 0.0
        return observation, information, terminated, truncated, info
