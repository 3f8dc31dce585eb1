"""Explores a Gymnasium env that someone else wrote."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, InputError, finite_array
from gym_taskexp.envs.base import BaseEnv, observation
from gym_taskexp.envs.truth import Truth, checked_task, given_truth, true_model
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import variances
from gym_taskexp.task import Task


class GymAdapter(BaseEnv):
    """Gives `env`, which has a `Box` of actions, the budget, horizon and `info` of `task`.

    state: `state(observation, previous) -> y`, the task's outputs. The previous ones, None after a
        reset, let it unwrap an angle. By default, they are the observation.
    valid: `valid(y, u, y_next) -> bool`. False keeps out of the data a transition that the
        model does not describe, such as one at a speed limit.
    sensor_var: the variance of noise added to each output, to rehearse a noisy rig.
    true_matrix, or true_parameters: if known, for scoring only. Scores use the task's noise levels.

    The env's own reward is `info["env_reward"]`. The reward is the task's, unless its cost needs
    states that are not measured: then it is the env's too.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        task: Task,
        *,
        state: Callable[[Any, Array | None], ArrayLike] | None = None,
        valid: Callable[[Array, Array, Array], bool] | None = None,
        sensor_var: ArrayLike = 0.0,
        true_matrix: Truth | None = None,
        true_parameters: Truth | None = None,
    ) -> None:
        dynamics, truth = checked_task(task).dynamics, given_truth(true_matrix, true_parameters)
        added = sensor_var if dynamics.known_sensor_noise is None else None
        super().__init__(task, None if truth is None else true_model(task, truth, None, added))
        space = env.action_space
        if not isinstance(space, Box) or space.low.size != task.input_dim:
            raise InputError(
                f"the env's actions are {space}: give a Box of {task.input_dim} inputs"
            )
        low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        if (task.limits.low < low - 1e-6).any() or (task.limits.high > high + 1e-6).any():
            raise InputError(
                "the task allows inputs that the env would clip: "
                f"give the task bounds=({low.tolist()}, {high.tolist()})"
            )
        self.env, self._space, self._to_state, self._is_valid = env, space, state, valid
        self.metadata, self.render_mode = env.metadata, env.render_mode
        self._sensor_std = np.sqrt(variances("sensor_var", sensor_var, task.output_dim))
        self._exact = self._measured = np.zeros(task.output_dim)

    @property
    def is_outside(self) -> bool:
        """Judged by the states that are outputs, as the env shows no others."""
        task, seen = self.task, dict(zip(self.task.output_names, self._exact, strict=True))
        states = np.array([seen.get(name, np.nan) for name in task.state_names])
        if task.dynamics.reads_state:
            states = self._exact
        return bool((task.state_limits.broken_by(states) & ~np.isnan(states)).any())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        # Not `seed` itself, which would give the env the same draws as the sensor.
        seen, info = self.env.reset(seed=int(self.np_random.integers(2**63)), options=options)
        self._step, self._energy = 0, self.task.budget
        self._last = self.task.limits.rest
        return self._observe(seen, None), {**info, "state": self._measured.copy(), "step": 0}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        step, task = self._current_step(), self.task
        applied = finite_array("the action", action, (task.input_dim,))
        admit_after(applied, self._last, task.limit_table, self._energy, task.horizon - step - 1)
        sent = applied.astype(self._space.dtype).reshape(self._space.shape)
        seen, reward, terminated, truncated, info = self.env.step(sent)
        applied, before = sent.ravel().astype(float), self._exact
        # Charged after rounding to the env's type, as an agent counts it.
        self._energy = max(self._energy - task.limits.energy(applied), 0.0)
        self._last = applied.copy()
        point = np.concatenate([self._measured, applied])[:, None]
        self._step = step + 1
        result = self._observe(seen, before)
        is_valid = self._is_valid is None or bool(self._is_valid(before, applied, self._exact))
        info = {
            **info,
            "state": self._measured.copy(),
            "applied_action": applied,
            "step": step + 1,
            "valid": is_valid,
            "env_reward": reward,
        }
        if task.dynamics.is_regression and not task.dynamics.delays.longest:
            info["features"] = task.batch_features(point)[:, 0]
        if task.dynamics.reads_state:
            reward = -task.batch_cost(point, step)[0, 0]
        terminated = bool(terminated) or self._step == task.horizon
        if terminated or truncated:
            self._step = task.horizon
        return result, float(reward), terminated, bool(truncated) and not terminated, info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _observe(self, seen: Any, previous: Array | None) -> Array:
        state = seen if self._to_state is None else self._to_state(seen, previous)
        self._exact = finite_array("the env's state (see `state`)", state, (self.task.output_dim,))
        readings = self.np_random.normal(self._exact, self._sensor_std)
        self._measured = wrapped(readings, self.task.dynamics.periods)
        return observation(self.task, self._measured, self._step or 0, self._energy)
