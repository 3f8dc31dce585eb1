"""Explores a Gymnasium env that someone else wrote."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.envs.base import BaseEnv, observation, parts_of
from gym_taskexp.envs.truth import Truth, checked_task, given_truth, true_model
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import variances
from gym_taskexp.pickling import HoldsFunctions
from gym_taskexp.signals import Signals
from gym_taskexp.task import Task


class GymAdapter(BaseEnv, HoldsFunctions):
    """Gives a Gymnasium env that someone else wrote the budget, horizon and `info` of a task.

    The env's own reward is `info["env_reward"]`. The reward is the task's, unless its cost needs
    states that are not measured: then it is the env's too.

    Args:
        env: The env, which must have a `Box` of actions.
        task: What is to be learned and controlled on it.
        state: `state(observation, previous)` returns the task's outputs. The previous ones, which
            are None after a reset, let it unwrap an angle. By default, they are the observation.
        exogenous: `exogenous(observation, info)` returns by name the values that the task's signals
            have now. One that it never gives must follow its usual course.
        valid: `valid(y, u, y_next)` returns False to keep out of the data a transition that the
            model does not describe, such as one at a speed limit.
        sensor_var: The variance of noise to add to each output, to rehearse a noisy rig.
        true_matrix: The truth, if it is known, for scoring only. Scores use the task's noise.
        true_parameters: Another name for `true_matrix`.

    Example:
        >>> import gymnasium as gym
        >>> from gym_taskexp import LQR, GymAdapter, Task
        >>> task = Task(
        ...     features=lambda x, u: (x[0], x[1], u[0], 1.0),
        ...     cost=lambda x, u: (x[0] + 0.5) ** 2 + u[0] ** 2,
        ...     states=["position", "speed"], inputs=["force"],
        ...     horizon=50, power=0.2, bounds=(-1, 1), controller=LQR(),
        ... )
        >>> env = GymAdapter(gym.make("MountainCarContinuous-v0"), task)
        >>> sorted(env.reset(seed=0)[1])
        ['state', 'step']
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        task: Task,
        *,
        state: Callable[[Any, Array | None], ArrayLike] | None = None,
        exogenous: Callable[[Any, dict[str, Any]], Signals] | None = None,
        valid: Callable[[Array, Array, Array], bool] | None = None,
        sensor_var: ArrayLike = 0.0,
        true_matrix: Truth | None = None,
        true_parameters: Truth | None = None,
    ) -> None:
        dynamics = checked_task(task).dynamics
        truth = given_truth(true_matrix, true_parameters)
        scored_sensor_var = sensor_var if dynamics.known_sensor_noise is None else None
        model = None if truth is None else true_model(task, truth, None, scored_sensor_var)
        super().__init__(task, model)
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
        if not (exogenous is None or callable(exogenous)):
            raise InputError(
                f"exogenous is {brief(exogenous)}: give a function of the env's observation and "
                "info, or give the Task these values"
            )
        self.env = env
        self._space = space
        self._to_state = state
        self._to_signals = exogenous
        self._is_valid = valid
        self.metadata = env.metadata
        self.render_mode = env.render_mode
        self._sensor_std = np.sqrt(variances("sensor_var", sensor_var, task.output_dim))
        self._exact = self._measured = np.zeros(task.output_dim)
        self._course = task.course
        self._step_start = np.full((dynamics.layout.rows, 1), np.nan)

    @property
    def is_outside(self) -> bool:
        """Whether the rig breaks a bound or a constraint now, or the last input did.

        One that needs a hidden state, or true parameters that were not given, counts as kept.
        """
        task = self.task
        rows = task.constraint_rows
        theta = np.full(task.shape, np.nan) if self._model is None else self._model.parameters
        quantities = rows.in_step(self._step_start, self._point(np.nan), theta)[:, 0]
        is_broken = rows.limits.broken_by(quantities) & ~np.isnan(quantities)
        if not self._step:
            is_broken &= ~rows.quantity_reads_input
        return bool(is_broken.any() or task.output_limits.broken_by(self._exact).any())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode, and return its first observation and info.

        Args:
            seed: Fixes the noise from now on.
            options: Passed on to the env.
        """
        super().reset(seed=seed)
        # Not `seed` itself, which would give the env the same draws as the sensor.
        env_seed = int(self.np_random.integers(2**63))
        env_observation, info = self.env.reset(seed=env_seed, options=options)
        self._step = 0
        self._energy = self.task.budget
        self._last = self.task.limits.rest
        self._course = self.task.course
        result = self._observe(env_observation, info, None)
        return result, {**info, **parts_of(self.task, result), "step": 0}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply an input, and return Gymnasium's five results.

        Args:
            action: The input, in physical units.
        """
        task = self.task
        step = self._current_step()
        readings_before = self._measured
        exact_before = self._exact
        signals_before = self._course.at(step)
        sent = self._admitted(action, step)
        env_observation, reward, terminated, truncated, info = self.env.step(sent)

        # Charged after rounding to the env's type, as an agent counts it.
        applied = sent.ravel().astype(float)
        self._energy = max(self._energy - task.limits.energy(applied), 0.0)
        self._last = applied.copy()
        if task.has_constraints:
            self._step_start = self._point(applied)
        self._step = step + 1
        result = self._observe(env_observation, info, exact_before)
        is_valid = self._is_valid is None or self._is_valid(exact_before, applied, self._exact)
        info = {
            **info,
            **parts_of(task, result),
            "applied_action": applied,
            "step": step + 1,
            "valid": bool(is_valid),
            "env_reward": reward,
        }

        dynamics = task.dynamics
        if dynamics.reads_state:
            arguments = dynamics.layout.function_arguments(readings_before, applied, signals_before)
            point = arguments[:, None]
            reward = -task.batch_cost(point, step)[0, 0]
            if dynamics.reports_features and not dynamics.delays.longest:
                info["features"] = task.batch_features(point)[:, 0]
        terminated = bool(terminated) or self._step == task.horizon
        if terminated or truncated:
            self._step = task.horizon
        return result, float(reward), terminated, bool(truncated) and not terminated, info

    def render(self) -> Any:
        """Whatever the env draws."""
        return self.env.render()

    def close(self) -> None:
        """Close the env."""
        self.env.close()

    def _point(self, applied: Array | float) -> Array:
        """The rig's point (rows × 1) under an input, with NaN for what the env does not show."""
        task = self.task
        dynamics = task.dynamics
        states = self._exact
        if not dynamics.reads_state:
            outputs = dict(zip(task.output_names, self._exact, strict=True))
            states = np.array([outputs.get(name, np.nan) for name in task.state_names])
        full_state = dynamics.layout.with_memory(states, np.array([np.nan]))
        schedule = dynamics.schedule_along(self._course, self._step or 0, 1)[0]
        return dynamics.points(full_state, applied, schedule)[:, None]

    def _admitted(self, action: ArrayLike, step: int) -> Array:
        """Within the task's limits, and as the env takes it."""
        task = self.task
        admitted = finite_array("the action", action, (task.input_dim,))
        admit_after(admitted, self._last, task.limit_table, self._energy, task.horizon - step - 1)
        return admitted.astype(self._space.dtype).reshape(self._space.shape)

    def _observe(self, env_observation: Any, info: dict[str, Any], previous: Array | None) -> Array:
        state = env_observation
        if self._to_state is not None:
            state = self._to_state(env_observation, previous)
        self._exact = finite_array("the env's state (see `state`)", state, (self.task.output_dim,))
        readings = self.np_random.normal(self._exact, self._sensor_std)
        self._measured = wrapped(readings, self.task.dynamics.periods)
        step = self._step or 0
        if self._to_signals is not None:
            self._course = self._course.told(step, self._to_signals(env_observation, info))
        return observation(self.task, self._measured, self._course.at(step), step, self._energy)
