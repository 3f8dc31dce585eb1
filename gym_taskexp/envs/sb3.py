"""A Stable-Baselines3 model as a controller. Nothing here imports that library."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.control.service import Call, bridged, checked_reading, checked_step, course_after
from gym_taskexp.envs.policy_units import conversions_for
from gym_taskexp.signals import Signals
from gym_taskexp.task import Task

_LARGEST_READING = 1e15


class SB3Controller:
    """`controller(y, h)`, in the task's units, from a model that was trained on an env of `task`.

    A controller has no budget, so the model is shown the share of energy that even spending would
    leave, or a full one if the task has no budget. Wrappers that rescaled the model's actions or
    observations are applied as they were in training. If that cannot be done, it is refused.
    Past the horizon, the model is shown that no steps are left.

    Args:
        model: A Stable-Baselines3 model or policy.
        task: The task of the env that it was trained on.
        normalizer: The `VecNormalize` that it was trained behind. By default, the model's own.
        env: The wrapped env that it was trained on. By default, the model's own, which a model
            that was loaded from a file does not have.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from gym_taskexp import SB3Controller
        >>> env = gym.make("gym_taskexp:TaskExp-Heaters-v0", power=None)
        >>> model = PPO("MlpPolicy", gym.wrappers.RescaleAction(env, -1, 1), seed=0)
        >>> controller = SB3Controller(model, env.unwrapped.task)
        >>> controller([21.0, 21.0], 0).round(-1)  # untrained, so halfway between 0 and 100
        array([50., 50.])
    """

    _last_call: Call | None = None

    def __init__(self, model: Any, task: Task, normalizer: Any = None, *, env: Any = None) -> None:
        if not hasattr(model, "predict"):
            raise InputError(f"model is {brief(model)}: give a Stable-Baselines3 model or policy")
        if not isinstance(task, Task):
            raise InputError(f"task is {brief(task)}: give a Task, such as env.unwrapped.task")
        self._task = task
        self._conversions = conversions_for(model, task, normalizer, env)
        # The policy is all that `predict` needs. The model also holds envs and open log files.
        self._policy = model.policy if _predicts_by_policy(model) else model

    def __call__(self, x: ArrayLike, h: int, exogenous: Signals | None = None) -> Array:
        """Return the input, in the task's units.

        Args:
            x: The reading. A sensor that gives NaN keeps its last one.
            h: The step, which may go on for ever. Step 0 starts afresh, on the usual course.
            exogenous: For some signals, a value that holds from now on, or a forecast.
        """
        return self.batch(checked_reading(self._task, x)[None], h, exogenous)[0]

    def batch(self, states: Array, h: int, exogenous: Signals | None = None) -> Array:
        """The inputs for many readings at once.

        Args:
            states: The readings, n × dy.
            h: The step, from 0.
            exogenous: As in a call.

        Returns:
            The inputs, n × du.
        """
        task = self._task
        readings = float_array("states", states)
        if readings.ndim != 2 or readings.shape[1] != task.output_dim:
            raise InputError(f"states has shape {readings.shape}: give (n, {task.output_dim})")
        step = checked_step(h)
        last = self._last_call if step else None
        course = course_after(task, last, step, exogenous)
        readings = bridged(task, readings.T, last).T
        steps_left = 1 - min(step, task.horizon) / task.horizon
        energy_left = 1.0 if task.power is None else steps_left
        shared = np.tile([*course.at(step), steps_left, energy_left], (len(readings), 1))
        # torch refuses NaN. A rollout that has diverged costs inf whatever it does next.
        finite = np.nan_to_num(readings).clip(-_LARGEST_READING, _LARGEST_READING)
        observations = np.hstack([finite, shared])
        for convert in self._conversions.observations:
            observations = convert(observations)
        actions = self._policy.predict(observations, deterministic=True)[0]
        for convert in self._conversions.actions:
            actions = convert(actions)
        self._last_call = Call(step, course, readings.T, np.zeros((0, len(readings))))
        return np.asarray(actions, dtype=float)


def _predicts_by_policy(model: Any) -> bool:
    return getattr(model.predict, "__qualname__", "") == "BaseAlgorithm.predict"
