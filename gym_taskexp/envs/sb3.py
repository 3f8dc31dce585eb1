"""A Stable-Baselines3 model as a controller. Nothing here imports that library."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array
from gym_taskexp.task import Task


class SB3Controller:
    """`controller(y, h)` from a model that was trained on an env of `task`.

    A controller has no budget, so the model is shown the share of energy that even spending would
    leave, or a full one if the task has no budget. Pass the `VecNormalize` that it was trained
    behind as `normalizer`.
    """

    def __init__(self, model: Any, task: Task, normalizer: Any = None) -> None:
        if not hasattr(model, "predict"):
            raise InputError(f"model is {brief(model)}: give a Stable-Baselines3 model or policy")
        self._model, self._task, self._normalizer = model, task, normalizer

    def __call__(self, x: ArrayLike, h: int) -> Array:
        return self.batch(finite_array("the state", x, (self._task.output_dim,))[None], h)[0]

    def batch(self, states: Array, h: int) -> Array:
        left = 1 - h / self._task.horizon
        shares = np.tile([left, 1.0 if self._task.power is None else left], (len(states), 1))
        # torch refuses NaN. A rollout that has diverged costs inf whatever it does next.
        observations = np.hstack([np.nan_to_num(states).clip(-1e15, 1e15), shares])
        if self._normalizer is not None:
            observations = self._normalizer.normalize_obs(observations)
        return np.asarray(self._model.predict(observations, deterministic=True)[0], dtype=float)
