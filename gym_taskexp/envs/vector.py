"""Many copies of a system, stepped by one compiled call."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_taskexp.checks import Array, InputError, brief, finite_array, unknown, whole_number
from gym_taskexp.envs.base import action_space, observation_space
from gym_taskexp.envs.dynamics import Dynamics
from gym_taskexp.envs.env import BenchmarkEnv
from gym_taskexp.envs.rendering import FRAMES_PER_SECOND, Renderer, default_view
from gym_taskexp.task import Model, Task

# The most states, inputs and features of all copies together.
_MAX_NUMBERS = 25_000_000
Mask = NDArray[np.bool_]


class TaskVectorEnv(VectorEnv[Array, Array, Any]):
    """`num_envs` copies of `TaskEnv`, on one random stream.

    Autoreset is Gymnasium's default: the step after an episode's last ignores the action, resets
    that copy and returns reward 0. It is no transition, and `info["_features"]` is False there.
    `max_episode_steps` truncates episodes, as `TimeLimit` does; None and -1 set no limit.
    """

    metadata = {  # noqa: RUF012
        "autoreset_mode": AutoresetMode.NEXT_STEP,
        "render_modes": ["rgb_array"],
        "render_fps": FRAMES_PER_SECOND,
    }

    def __init__(
        self,
        task: Task,
        model: Model,
        num_envs: int,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown("render_mode for a vector env", render_mode, ["rgb_array"])
        self.task, self.render_mode = task, render_mode
        width = task.state_dim + task.input_dim + task.feature_dim
        self.num_envs = whole_number("num_envs", num_envs, 1, _MAX_NUMBERS // width)
        self.max_episode_steps = None
        # Episodes end once this share of the horizon is left; half a step clears its rounding.
        self._cut = -np.inf
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
            self._cut = 1 - (min(self.max_episode_steps, task.horizon + 1) - 0.5) / task.horizon
        self.single_observation_space = observation_space(task)
        self.single_action_space = action_space(task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._dynamics, self._renderer = Dynamics(task, model), Renderer(task, default_view(task))
        self._rows = np.full((self.num_envs, task.state_dim + 2), np.nan)
        self._history: list[Array] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask is {brief(mask)}: give {self.num_envs} booleans")
        self._restart(mask)
        return self._observe(), {"state": self._rows[:, :-2].copy(), "_state": mask.copy()}

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        steps_left = self._rows[:, -2]
        if np.isnan(steps_left).any():
            raise RuntimeError("step() was called before reset(): call reset() first")
        applied = finite_array("actions", actions, (self.num_envs, self.task.input_dim))
        ended = steps_left <= max(self._cut, 0.0)
        noise = self.np_random.standard_normal((self.num_envs, self.task.state_dim))
        features, rewards = self._dynamics.advance(self._rows, applied, noise)
        if ended.any():
            self._restart(ended)
            rewards[ended] = features[ended] = applied[ended] = 0.0
        info = {
            "state": self._rows[:, :-2].copy(),
            "_state": np.ones_like(ended),
            "applied_action": applied,
            "_applied_action": ~ended,
            "features": features,
            "_features": ~ended,
        }
        return self._observe(), rewards, steps_left <= 0, steps_left <= self._cut, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        history = np.array(self._history)
        steps = np.rint((1 - self._rows[:, -2]) * self.task.horizon).astype(int)
        return tuple(self._renderer.draw(history[-1 - h :, k]) for k, h in enumerate(steps))

    def _restart(self, mask: Mask) -> None:
        self._rows[mask, :-2] = self.task.draw_starts(self.np_random, int(mask.sum())).T
        self._rows[mask, -2:] = 1.0

    def _observe(self) -> Array:
        if self.render_mode is not None:
            self._history = [*self._history[-self.task.horizon :], self._rows.copy()]
        return self._rows.copy()


def benchmark_vector_env(
    system: str,
    num_envs: int = 1,
    render_mode: str | None = None,
    max_episode_steps: int | None = None,
    **settings: Any,
) -> TaskVectorEnv:
    """What `gym.make_vec` builds for the registered ids."""
    single = BenchmarkEnv(system, **settings)
    vector = TaskVectorEnv(
        single.task, single.scorer.model, num_envs, render_mode, max_episode_steps
    )
    vector._renderer = single._renderer
    return vector
