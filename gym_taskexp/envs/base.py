"""What every environment of a task shares: its spaces, its step's contract and its scoring."""

from __future__ import annotations

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.evaluation.monte_carlo import AnyController
from gym_taskexp.models.base import Model
from gym_taskexp.scoring import Score, Scorer, shared_scorer
from gym_taskexp.task import Task

# The env checkers want finite boxes. Neither number clips anything.
_LARGEST_STATE = float(np.finfo(np.float32).max)
_LARGEST_INPUT = 1e4


def observation_size(task: Task) -> int:
    return task.output_dim + len(task.exogenous_names) + 2


def observation_space(task: Task) -> Box:
    largest = np.full(observation_size(task) - 2, _LARGEST_STATE)
    return Box(np.append(-largest, [0.0, 0.0]), np.append(largest, [1.0, 1.0]), dtype=np.float64)


def action_space(task: Task) -> Box:
    """Every input that the bounds and the budget allow in one step."""
    low, high, rest = task.limits
    if task.power is None:
        low = np.where(np.isinf(low), -_LARGEST_INPUT, low)
        high = np.where(np.isinf(high), _LARGEST_INPUT, high)
    else:
        low = np.maximum(low, rest - math.sqrt(task.budget))
        high = np.minimum(high, rest + math.sqrt(task.budget))
    return Box(low.astype(np.float32), high.astype(np.float32), dtype=np.float32)


def observation(task: Task, outputs: Array, signals: Array, step: int, energy: float) -> Array:
    """[y, d, share of steps left, share of energy left]."""
    energy_left = 1.0 if task.power is None else energy / task.budget
    return np.concatenate([outputs, signals, [1 - step / task.horizon, energy_left]])


def parts_of(task: Task, observation: Array) -> dict[str, Any]:
    """The `state` and any `exogenous` signals in an observation, as `info` has them."""
    info: dict[str, Any] = {"state": observation[: task.output_dim].copy()}
    if task.exogenous_names:
        signals = observation[task.output_dim : -2].tolist()
        info["exogenous"] = dict(zip(task.exogenous_names, signals, strict=True))
    return info


class BaseEnv(gym.Env[Any, Any]):
    """An env with a `task`, which a learner may see, and a true model, which it may not."""

    def __init__(self, task: Task, model: Model | None) -> None:
        self.task = task
        self._model = model
        self.observation_space = observation_space(task)
        self.action_space = action_space(task)
        self._step: int | None = None
        self._energy = task.budget

    @property
    def scorer(self) -> Scorer:
        """The true model with its optimal controller and Hessian. For scoring only."""
        if self._model is None:
            raise InputError(
                "this env has no true_matrix or true_parameters to score against: give it one"
            )
        return shared_scorer(self.task, self._model)

    @property
    def is_outside(self) -> bool:
        """Whether the rig breaks a bound or a constraint now, or the last input did.

        For scoring only.
        """
        raise NotImplementedError

    def excess_cost(self, controller: AnyController) -> float:
        """How much more a controller costs than the best of its class, on the true model.

        The controller has no budget. One that diverges gets inf.

        Args:
            controller: Any callable `(y, h) -> u`.
        """
        return self.scorer.score(controller).excess

    def score(self, controller: AnyController, rollouts: int | None = None) -> Score:
        """The `excess` cost with its `standard_error`, the `cost`, and the `broken_share`.

        Args:
            controller: Any callable `(y, h) -> u`.
            rollouts: How many episodes to simulate, where the cost has no exact form.
        """
        return self.scorer.score(controller, rollouts)

    def _current_step(self) -> int:
        if self._step is None:
            raise RuntimeError("step() was called before reset(): call reset() first")
        if self._step >= self.task.horizon:
            raise RuntimeError(
                f"the episode has ended (its horizon is {self.task.horizon}): call reset() first"
            )
        return self._step
