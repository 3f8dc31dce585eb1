"""The Gymnasium environment of a simulated task."""

from __future__ import annotations

import dataclasses
import functools
from types import EllipsisType
from typing import Any

import numpy as np
from gymnasium import Wrapper
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker
from numpy.typing import ArrayLike

from gym_taskexp import systems
from gym_taskexp.budget import change_limits
from gym_taskexp.checks import Array, InputError, finite_array, real_number, unknown, whole_number
from gym_taskexp.envs.base import BaseEnv, parts_of
from gym_taskexp.envs.rendering import FRAMES_PER_SECOND, Renderer, default_view
from gym_taskexp.envs.simulator import Simulator
from gym_taskexp.envs.truth import Truth, given_truth, read_parameters, true_model
from gym_taskexp.rig import DEFAULT_RISK
from gym_taskexp.state_bounds import Bounds, state_limits
from gym_taskexp.task import Task

Level = float | tuple[float, ...]


class TaskEnv(BaseEnv):
    """A Gymnasium env that simulates a task, with true parameters that a learner does not see.

    - Action: u, in physical units. It is clipped to the bounds and to `max_change`, and scaled down
      if it would overdraw the budget. Nothing here keeps the task's other limits.
    - Observation: what the sensors read, y; the exogenous signals, d, if the task has any; and then
      the shares of steps and of energy left. The signals follow their usual course.
    - Reward: the cost at the true state, negated.
    - Start: the task's, spread by `start_std`.
    - End: `terminated` after `horizon` steps, since the horizon is part of the task.
    - Info: `state`, which is y, `step`, and `exogenous`, which is any d by name. After a step,
      `applied_action` too, and `features` if the task has them and y is exactly x.

    Args:
        task: The task to simulate.
        true_matrix: The true `A`, or a `GreyBox`'s true parameters, in order or by name.
        true_parameters: Another name for `true_matrix`.
        noise_var: The variance of the simulated process noise. By default, the task's.
        sensor_var: The variance of the simulated sensor noise. By default, the task's.
        render_mode: None, "rgb_array" or "human".

    Example:
        >>> from gym_taskexp import LQR, Task, TaskEnv
        >>> task = Task(
        ...     features=lambda x, u: (x[0], u[0]),
        ...     cost=lambda x, u: x[0] ** 2 + u[0] ** 2,
        ...     states=1, inputs=1, horizon=20, power=1.0, noise_var=0.0, controller=LQR(),
        ... )
        >>> env = TaskEnv(task, true_matrix=[[0.9, 0.5]])
        >>> _ = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([2.0])
        >>> observation, reward
        (array([1.  , 0.95, 0.8 ]), -4.0)
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self,
        task: Task,
        true_matrix: Truth | None = None,
        *,
        true_parameters: Truth | None = None,
        noise_var: ArrayLike | None = None,
        sensor_var: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        model = true_model(task, given_truth(true_matrix, true_parameters), noise_var, sensor_var)
        super().__init__(task, model)
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._simulator = Simulator(task, model, 1)
        self._renderer = Renderer(task, default_view(task), model.parameters)
        self._path: list[Array] = []

    @property
    def true_state(self) -> Array:
        """x as it is now, hidden states included. For scoring and drawing only."""
        self._require_reset()
        return self._simulator.states[0]

    @property
    def is_outside(self) -> bool:
        """Whether the rig breaks a bound or a constraint now, or the last input did.

        For scoring only.
        """
        self._require_reset()
        return bool(self._simulator.out_of_bounds(0))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode, and return its first observation and info.

        Args:
            seed: Fixes the noise from now on.
            options: Not used.
        """
        super().reset(seed=seed)
        self._simulator.restart(self.np_random)
        self._step = 0
        self._path = []
        observation = self._observe()
        return observation, {**parts_of(self.task, observation), "step": 0}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply an input, and return Gymnasium's five results.

        Args:
            action: The input, in physical units.
        """
        step = self._current_step()
        task = self.task
        simulator = self._simulator
        applied = finite_array("the action", action, (task.input_dim,))
        features = simulator.step(self.np_random, applied[None])
        self._step = step + 1
        observation = self._observe()
        info = parts_of(task, observation)
        info["step"] = step + 1
        info["applied_action"] = applied
        if simulator.has_features:
            info["features"] = features[0]
        return observation, simulator.rewards.item(), self._step == task.horizon, False, info

    def step_many(self, actions: Array) -> tuple[Array, Array]:
        """Take many steps in one call, and draw no frames.

        Args:
            actions: One input a row, for no more steps than are left.

        Returns:
            The readings and the applied inputs that `step` would give, one row a step.
        """
        step = self._current_step()
        task = self.task
        if not 0 < len(actions) <= task.horizon - step:
            raise InputError(
                f"actions has {len(actions)} rows: give 1 to the {task.horizon - step} steps left"
            )
        applied = finite_array("actions", actions, (len(actions), task.input_dim))
        readings = self._simulator.step_many(self.np_random, applied)
        self._step = step + len(applied)
        return readings, applied

    def render(self) -> Any:
        """The frame of the episode so far in the mode "rgb_array", and else None."""
        if self.render_mode is None:
            return None
        if not self._path:
            raise RuntimeError("render() was called before reset(): call reset() first")
        frame = self._renderer.draw(np.array(self._path), self._simulator.out_of_bounds(0))
        return frame if self.render_mode == "rgb_array" else self._renderer.show(frame)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._renderer.close()

    def _require_reset(self) -> None:
        if self._step is None:
            raise RuntimeError("the env has no state before reset(): call reset() first")

    def _observe(self) -> Array:
        if self.render_mode is not None:
            self._path.append(self._simulator.snapshot()[0])
            if self.render_mode == "human":
                self.render()
        return self._simulator.observations[0].copy()


class BenchmarkEnv(TaskEnv):
    """One of the registered systems, with any of its constants replaced.

    The task is told the noise levels, and nothing of the true parameters.
    `state_bounds=None` lifts a system's own bounds.
    """

    def __init__(
        self,
        system: str,
        *,
        power: float | EllipsisType | None = ...,
        horizon: int | None = None,
        noise_var: ArrayLike | None = None,
        sensor_var: ArrayLike | None = None,
        true_matrix: Truth | None = None,
        true_parameters: Truth | None = None,
        state_bounds: Bounds | EllipsisType | None = ...,
        max_change: ArrayLike | None = None,
        risk: float = DEFAULT_RISK,
        render_mode: str | None = None,
    ) -> None:
        default = systems.load(system)
        usual = default.task
        truth = given_truth(true_matrix, true_parameters)
        parameters = read_parameters(usual, truth, default.true_parameters)
        model = true_model(usual, parameters, noise_var, sensor_var)
        power = usual.power if power is ... else power
        limits = usual.state_limits
        if state_bounds is not ...:
            limits = state_limits(state_bounds, usual.state_names)
        if max_change is not None:
            max_change = _level(change_limits(max_change, usual.input_dim))
        task = _variant(
            usual,
            sensor_var=_level(model.sensor_var),
            power=None if power is None else real_number("power", power),
            horizon=usual.horizon if horizon is None else whole_number("horizon", horizon, 1),
            noise_var=_level(model.noise_var),
            state_bounds=(_level(limits.low), _level(limits.high)) if len(limits.bounded) else None,
            max_change=max_change,
            risk=real_number("risk", risk),
        )
        super().__init__(task, parameters, render_mode=render_mode)
        self._renderer = Renderer(task, default.view, parameters)


def has_step_many(env: Any) -> bool:
    """Whether `step_many` on `env` would do all that its steps do, wrappers and subclasses too."""
    while True:
        if type(env) not in (OrderEnforcing, PassiveEnvChecker):
            stepper = next((c for c in type(env).__mro__ if "step" in vars(c)), object)
            if "step_many" not in vars(stepper):
                return False
        if "step" in vars(env):
            return False
        if not isinstance(env, Wrapper):
            return isinstance(env, TaskEnv) and env.render_mode is None
        env = env.env


def _level(each: Array | float) -> Level:
    """A hashable form of a value for each signal: one number if they are all equal."""
    values = np.ravel(each).tolist()
    return values[0] if len(set(values)) == 1 else tuple(values)


@functools.lru_cache(maxsize=64)
def _variant(task: Task, sensor_var: Level, **changes: Any) -> Task:
    """Equal settings give the same object, so that their envs share one scorer."""
    if task.model is None:
        return dataclasses.replace(task, sensor_var=sensor_var, **changes)
    model = dataclasses.replace(task.model, sensor_var=sensor_var)
    return dataclasses.replace(task, model=model, **changes)
