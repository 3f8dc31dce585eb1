"""Wrappers for exploring by reinforcement learning."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.information import covariates_of
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory


class InformationReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Rewards a step with φᵀ M φ. The task's own reward moves to `info["task_reward"]`.

    Set `weights` to change M between episodes. For task-driven exploration, M = Λ⁻¹ H̄ Λ⁻¹.

    With a `GreyBox` or noisy sensors, the reward is what the step's readings add to tr(M F). F is
    the Fisher information at `model`, such as `agent.posterior.model`; by default, at the guesses.
    """

    def __init__(
        self, env: gym.Env[Any, Any], weights: ArrayLike, model: Model | None = None
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, weights=weights, model=model)
        gym.Wrapper.__init__(self, env)
        task = getattr(env.unwrapped, "task", None)
        if task is None:
            raise InputError(f"{env} has no task, so no features: wrap it in GymAdapter first")
        if not isinstance(model, Model | None):
            raise InputError(f"model is {brief(model)}: give an agent's posterior.model")
        self._task: Task = task
        self.weights, self.model = weights, model or _guessed(task)
        self._begin([], 0)

    @property
    def weights(self) -> Array:
        return self._weights

    @weights.setter
    def weights(self, value: ArrayLike) -> None:
        self._weights = finite_array("weights", value, (self._task.dynamics.blocks[1],) * 2)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**keywords)
        self._begin([info["state"]], 0)
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["task_reward"] = reward
        return observation, self._information(info), terminated, truncated, info

    def _begin(self, readings: list[Array], step: int) -> None:
        self._readings, self._first_step = readings, step
        self._inputs: list[Array] = []
        self._covariates = np.zeros_like(self._weights)

    def _information(self, info: dict[str, Any]) -> float:
        if not info.get("valid", True):
            self._begin([info["state"]], info["step"])
            return 0.0
        if "features" in info:
            return float(info["features"] @ self._weights @ info["features"])
        self._readings.append(info["state"])
        self._inputs.append(info["applied_action"])
        arrays = np.array(self._readings), np.array(self._inputs)
        run, before = Trajectory(*arrays, first_step=self._first_step), self._covariates
        self._covariates = covariates_of(self._task, self.model, [run])
        return float(np.sum(self._weights * (self._covariates - before)))


def _guessed(task: Task) -> Model:
    dynamics = task.dynamics
    noise, sensor = dynamics.known_noise, dynamics.known_sensor_noise
    if dynamics.is_regression:  # whose covariates depend on no model
        return Model(task.belief.mean, np.ones(task.state_dim))
    if noise is None or sensor is None or not dynamics.has_guess:
        raise InputError(
            "the information depends on parameters and noise levels that the task leaves open: "
            "give model=agent.posterior.model"
        )
    return Model(task.belief.mean, noise, sensor)
