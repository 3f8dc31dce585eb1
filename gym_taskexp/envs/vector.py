"""Many copies of a system, stepped by one compiled call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from gym_taskexp.checks import Array, InputError, brief, finite_array, unknown, whole_number
from gym_taskexp.envs.base import action_space, observation_space
from gym_taskexp.envs.env import BenchmarkEnv
from gym_taskexp.envs.rendering import FRAMES_PER_SECOND, Renderer, default_view
from gym_taskexp.envs.simulator import STEPS_LEFT, Simulator
from gym_taskexp.task import Model, Task

# The most states, inputs and features of all copies together.
_MAX_NUMBERS = 25_000_000
Mask = NDArray[np.bool_]


class TaskVectorEnv(VectorEnv[Array, Array, Any]):
    """`num_envs` copies of `TaskEnv`, stepped together.

    With one seed, they share a random stream, which is fastest. With a list of seeds, each copy has
    its own, and meets the same noise as a single env with that seed.

    Autoreset is Gymnasium's default: the step after an episode's last ignores the action, resets
    that copy and returns reward 0. It is no transition, and `info["_applied_action"]` and
    `info["_features"]` are False there.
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
        self.task = task
        self.render_mode = render_mode
        width = task.dynamics.layout.rows + task.dynamics.compiled.function.width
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
        self._simulator = Simulator(task, model, self.num_envs)
        self._renderer = Renderer(task, default_view(task), model.parameters)
        self._history: list[Array] = []
        self._own_streams: list[np.random.Generator] = []

    @property
    def true_states(self) -> Array:
        """x of each copy, hidden states included. For scoring and drawing only."""
        return self._simulator.states

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask is {brief(mask)}: give {self.num_envs} booleans")
        self._seed(seed, mask)
        self._restart(mask)
        return self._observe(), self._info(mask)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Mask, Mask, dict[str, Any]]:
        steps_left = self._simulator.observations[:, STEPS_LEFT]
        if np.isnan(steps_left).any():
            raise RuntimeError("step() was called before reset(): call reset() first")
        applied = finite_array("actions", actions, (self.num_envs, self.task.input_dim))
        ended = steps_left <= max(self._cut, 0.0)
        if self._own_streams:
            pairs = zip(self._own_streams, ended, strict=True)
            streams = [None if has_ended else stream for stream, has_ended in pairs]
            features = self._simulator.step_each(streams, applied)
        else:
            features = self._simulator.step(self.np_random, applied)
        rewards = self._simulator.rewards.copy()
        if ended.any():
            self._restart(ended)
            rewards[ended] = features[ended] = applied[ended] = 0.0
        info = self._info(np.ones_like(ended))
        info |= {"applied_action": applied, "_applied_action": ~ended}
        if self._simulator.has_features:
            info |= {"features": features, "_features": ~ended}
        return self._observe(), rewards, steps_left <= 0, steps_left <= self._cut, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        history = np.array(self._history)
        return tuple(
            self._renderer.draw(history[-1 - h :, k], self._simulator.out_of_bounds(k))
            for k, h in enumerate(self._steps())
        )

    def _seed(self, seed: Any, mask: Mask) -> None:
        if seed is None:
            return
        if not (isinstance(seed, list | tuple | range) or np.ndim(seed)):
            super().reset(seed=whole_number("seed", seed))
            self._own_streams = []
            return
        if len(seed) != self.num_envs:
            raise InputError(f"seed has {len(seed)} entries: give one, or {self.num_envs}")
        seeds = [None if each is None else whole_number("each seed", each) for each in seed]
        self._own_streams = self._own_streams or self.np_random.spawn(self.num_envs)
        for k in np.flatnonzero(mask):
            if seeds[k] is not None:
                self._own_streams[k] = seeding.np_random(seeds[k])[0]

    def _restart(self, mask: Mask) -> None:
        if not self._own_streams:
            self._simulator.restart(self.np_random, mask)
            return
        for k in np.flatnonzero(mask):
            self._simulator.restart(self._own_streams[k], slice(k, k + 1))

    def _steps(self) -> Array:
        left = np.fmin(
            self._simulator.observations[:, STEPS_LEFT], 1.0
        )  # NaN before a copy's first reset
        return (self.task.horizon + 0.5 - self.task.horizon * left).astype(int)

    def _info(self, mask: Mask) -> dict[str, Any]:
        task = self.task
        observations = self._simulator.observations
        state = observations[:, : task.output_dim].copy()
        info: dict[str, Any] = {"state": state, "step": self._steps()}
        if task.exogenous_names:
            signals = observations[:, task.output_dim : STEPS_LEFT].T.copy()
            by_name = dict(zip(task.exogenous_names, signals, strict=True))
            info["exogenous"] = _with_masks(by_name, mask)
        return _with_masks(info, mask)

    def _observe(self) -> Array:
        if self.render_mode is not None:
            self._history = [*self._history[-self.task.horizon :], self._simulator.snapshot()]
        return self._simulator.observations.copy()


def _with_masks(info: dict[str, Any], mask: Mask) -> dict[str, Any]:
    """Gymnasium marks under `_name` the copies for which `name` has a value."""
    return info | {f"_{name}": mask.copy() for name in info}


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
