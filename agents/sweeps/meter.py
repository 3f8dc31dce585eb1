"""Counts what an env really did, whether or not the agent kept those steps as data."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from gym_taskexp.checks import Array

_BATCH_STEPS = 4096  # adding up each step's energy at once would be slow


class Meter(gym.Wrapper[Any, Any, Any, Any]):
    """Adds up the applied energy, and counts in `violations` the episodes that broke a limit."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.violations = 0
        self._system = env.unwrapped
        self._energy = 0.0
        self._uncounted_inputs: list[Array] = []
        self._may_still_violate = False

    def reset(self, **keywords: Any) -> Any:
        result = self.env.reset(**keywords)
        self._may_still_violate = self._system.task.has_constraints
        self._count_violation()
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        info = result[-1]
        applied = np.array(info.get("applied_action", action), float).ravel()
        self._add_inputs([applied])
        self._count_violation()
        return result

    def step_many(self, actions: Array) -> Any:
        """Only tasks with no constraints are played this way, so none can be broken."""
        readings, applied = self.env.get_wrapper_attr("step_many")(actions)
        self._add_inputs(applied)
        return readings, applied

    def energy(self) -> float:
        """The energy of all inputs so far."""
        if self._uncounted_inputs:
            self._energy += self._system.task.limits.energy(np.array(self._uncounted_inputs))
            self._uncounted_inputs.clear()
        return self._energy

    def _add_inputs(self, inputs: Array | list[Array]) -> None:
        self._uncounted_inputs.extend(inputs)
        if len(self._uncounted_inputs) >= _BATCH_STEPS:
            self.energy()

    def _count_violation(self) -> None:
        if self._may_still_violate and self._system.is_outside:
            self.violations += 1
            self._may_still_violate = False
