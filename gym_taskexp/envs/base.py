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


def observation_space(task: Task) -> Box:
    high = np.append(np.full(task.output_dim, _LARGEST_STATE), [1.0, 1.0])
    return Box(np.append(-high[:-2], [0.0, 0.0]), high, dtype=np.float64)


def action_space(task: Task) -> Box:
    """Every input that the bounds and the budget allow in one step."""
    low, high, rest = task.limits
    reach = _LARGEST_INPUT if task.power is None else math.sqrt(task.budget)
    if task.power is None:
        low, high = (np.where(np.isinf(side), np.sign(side) * reach, side) for side in (low, high))
    else:
        low, high = np.maximum(low, rest - reach), np.minimum(high, rest + reach)
    return Box(low.astype(np.float32), high.astype(np.float32), dtype=np.float32)


def observation(task: Task, outputs: Array, step: int, energy: float) -> Array:
    """[y, share of steps left, share of energy left]."""
    result = np.empty(task.output_dim + 2)
    result[:-2] = outputs
    result[-2] = 1 - step / task.horizon
    result[-1] = 1.0 if task.power is None else energy / task.budget
    return result


class BaseEnv(gym.Env[Any, Any]):
    """An env with a `task`, which a learner may see, and a true model, which it may not."""

    def __init__(self, task: Task, model: Model | None) -> None:
        self.task, self._model = task, model
        self.observation_space, self.action_space = observation_space(task), action_space(task)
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
        """Whether the true state breaks one of the task's `state_bounds` now. For scoring only."""
        raise NotImplementedError

    def excess_cost(self, controller: AnyController) -> float:
        """J(controller) − J(π*(A*)) on the true model, with no budget; inf if it diverges."""
        return self.scorer.score(controller).excess

    def score(self, controller: AnyController, rollouts: int | None = None) -> Score:
        """The excess cost with its standard error. `rollouts` applies where it is not exact."""
        return self.scorer.score(controller, rollouts)

    def _current_step(self) -> int:
        if self._step is None:
            raise RuntimeError("step() was called before reset(): call reset() first")
        if self._step >= self.task.horizon:
            raise RuntimeError(
                f"the episode has ended (its horizon is {self.task.horizon}): call reset() first"
            )
        return self._step
