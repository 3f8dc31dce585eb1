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
    """A wrapper that rewards information, so that any reinforcement learner can explore.

    A step's reward is `φᵀ M φ`. With a `GreyBox` or noisy sensors, it is what the step's readings
    add to `tr(M F)`, where F is the Fisher information. The task's own reward moves to
    `info["task_reward"]`.

    Args:
        env: An env of a task.
        weights: M. For task-driven exploration, it is `Λ⁻¹ H̄ Λ⁻¹`.
        model: Where F is taken, such as `agent.posterior.model`. By default, at the guesses.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from gym_taskexp import InformationReward
        >>> env = InformationReward(gym.make("gym_taskexp:TaskExp-Drone-v0"), np.eye(10))
        >>> _ = env.reset(seed=0)
        >>> env.step(np.array([2.0, 0.0, 0.0]))[1]  # the features u = 2 and 1, squared
        5.0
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
        self.weights = weights
        self.model = model or _guessed(task)
        self._begin([])

    @property
    def weights(self) -> Array:
        """M, which may be set between episodes."""
        return self._weights

    @weights.setter
    def weights(self, value: ArrayLike) -> None:
        self._weights = finite_array("weights", value, (self._task.dynamics.blocks[1],) * 2)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and forget the episode's information.

        Args:
            **keywords: Passed on to the env.
        """
        observation, info = self.env.reset(**keywords)
        self._begin([info])
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step the env, and put the information in the place of its reward.

        Args:
            action: Passed on to the env.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["task_reward"] = reward
        return observation, self._information(info), terminated, truncated, info

    def _begin(self, infos: list[dict[str, Any]]) -> None:
        self._infos = [dict(info) for info in infos]  # of an unbroken run
        self._covariates = np.zeros_like(self._weights)

    def _information(self, info: dict[str, Any]) -> float:
        if not info.get("valid", True):
            self._begin([info])
            return 0.0
        if "features" in info:
            return float(info["features"] @ self._weights @ info["features"])
        self._infos.append(dict(info))
        run = _run_in(self._task, self._infos)
        before = self._covariates
        self._covariates = covariates_of(self._task, self.model, [run])
        return float(np.sum(self._weights * (self._covariates - before)))


def _run_in(task: Task, infos: list[dict[str, Any]]) -> Trajectory:
    names = task.exogenous_names
    return Trajectory(
        np.array([info["state"] for info in infos]),
        np.array([info["applied_action"] for info in infos[1:]]),
        first_step=infos[0]["step"],
        exogenous={name: np.array([info["exogenous"][name] for info in infos]) for name in names},
        has_held_inputs=True,
    )


def _guessed(task: Task) -> Model:
    dynamics = task.dynamics
    noise = dynamics.known_noise
    sensor = dynamics.known_sensor_noise
    if dynamics.reports_features:  # so the information depends on no model
        return Model(task.belief.mean, np.ones(task.state_dim))
    if noise is None or sensor is None or not dynamics.has_guess:
        raise InputError(
            "the information depends on parameters and noise levels that the task leaves open: "
            "give model=agent.posterior.model"
        )
    return Model(task.belief.mean, noise, sensor)
