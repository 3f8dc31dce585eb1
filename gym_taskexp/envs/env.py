"""The Gymnasium environment of a simulated task."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp import systems
from gym_taskexp.checks import Array, finite_array, real_number, unknown, whole_number
from gym_taskexp.envs.base import BaseEnv, observation, true_model
from gym_taskexp.envs.dynamics import Dynamics
from gym_taskexp.envs.rendering import FRAMES_PER_SECOND, Renderer, default_view
from gym_taskexp.models.base import variances
from gym_taskexp.systems.base import NOISE_VAR, POWER
from gym_taskexp.task import Task


class TaskEnv(BaseEnv):
    """Simulates `task` with a true matrix.

    Dynamics: x' = true_matrix @ features(x, u) + w.
    Action: u, in physical units. It is clipped to the bounds, and scaled down if it would overdraw
        the budget.
    Observation: [x, share of steps left, share of energy left].
    Reward: −cost(x, u).
    Start: the task's. End: `terminated` after `horizon` steps, since the horizon is part of the
        task.
    Info: `state` and, after a step, `applied_action` and `features`.
    Arguments: `noise_var` is the simulated noise, by default the task's.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self,
        task: Task,
        true_matrix: ArrayLike,
        *,
        noise_var: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        model = true_model(task, true_matrix, noise_var)
        super().__init__(task, model)
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._dynamics = Dynamics(task, model)
        self._renderer = Renderer(task, default_view(task))
        self._row = np.zeros((1, task.state_dim + 2))
        self._path: list[Array] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        state = self.task.draw_starts(self.np_random, 1)[:, 0]
        self._step, self._path = 0, []
        self._row[0] = observation(self.task, state, 0, self.task.budget)
        return self._observe(), {"state": state}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        step, task = self._current_step(), self.task
        applied = finite_array("the action", action, (task.input_dim,))
        noise = self.np_random.standard_normal((1, task.state_dim))
        features, rewards = self._dynamics.advance(self._row, applied[None], noise)
        self._step = step + 1
        seen = self._observe()
        info = {"state": seen[:-2].copy(), "applied_action": applied, "features": features[0]}
        return seen, rewards.item(), self._step == task.horizon, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if not self._path:
            raise RuntimeError("render() was called before reset(): call reset() first")
        frame = self._renderer.draw(np.array(self._path))
        return frame if self.render_mode == "rgb_array" else self._renderer.show(frame)

    def close(self) -> None:
        self._renderer.close()

    def _observe(self) -> Array:
        if self.render_mode is not None:
            self._path.append(self._row[0].copy())
            if self.render_mode == "human":
                self.render()
        return self._row[0].copy()


class BenchmarkEnv(TaskEnv):
    """One of the registered systems, with any of its constants replaced."""

    def __init__(
        self,
        system: str,
        *,
        power: float | None = POWER,
        horizon: int | None = None,
        noise_var: ArrayLike = NOISE_VAR,
        true_matrix: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        default = systems.load(system)
        task = _variant(
            default.task,
            None if power is None else real_number("power", power),
            default.task.horizon if horizon is None else whole_number("horizon", horizon, 1),
            tuple(variances("noise_var", noise_var, default.task.state_dim).tolist()),
        )
        matrix = default.true_matrix if true_matrix is None else true_matrix
        super().__init__(task, matrix, render_mode=render_mode)
        self._renderer = Renderer(task, default.view)


@functools.lru_cache(maxsize=64)
def _variant(task: Task, power: float | None, horizon: int, noise_var: tuple[float, ...]) -> Task:
    """Equal settings give the same object, so that their envs share one scorer."""
    noise = noise_var[0] if len(set(noise_var)) == 1 else noise_var
    return dataclasses.replace(task, power=power, horizon=horizon, noise_var=noise)
