"""Exploration that learns what the controller needs."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.design.objectives import LogDeterminant, SmallestEigenvalue, WeightedTrace
from agents.episode import Policy
from agents.gaussian import gaussian_policy
from agents.planning_agent import PlanningAgent
from agents.seeding import Stream, generator
from gym_taskexp.checks import Array, InputError, finite_array, unknown, whole_number
from gym_taskexp.control.softmin import law_class, outer_product_hessian
from gym_taskexp.information import row_blocks
from gym_taskexp.task import Task

E = lambda k, d: type(d)(os.environ.get(k, d))
# Sampled Hessians get full effort from this many episodes on. Earlier ones serve few episodes, at
# an estimate whose own error is larger than their noise.
_FULL_EFFORT_EPISODES = E("FE", 256)
_LEAST_EFFORT = E("LE", 0.125)
_OPENING_SHARE = 0.2


class TaskDrivenAgent(PlanningAgent):
    """Minimises tr(H̄ Λ⁻¹), the excess cost to expect, with H̄ taken at its own estimate.

    hessian: "exact", "outer" for the paper's G Gᵀ through a softmin, or a fixed H̄ (dφ × dφ).
    epoch: episodes between fresh Hessians. By default, one is taken whenever the data double.
    epoch_opening: "uniform" or "gaussian" explores the first fifth of each epoch that way.
    """

    def __init__(
        self,
        task: Task,
        *,
        hessian: str | ArrayLike = "exact",
        epoch: int | None = None,
        epoch_opening: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(task, **options)
        if not isinstance(hessian, str):
            hessian = finite_array("hessian", hessian, (task.feature_dim, task.feature_dim))
        elif hessian == "outer":
            law_class(task)
        elif hessian != "exact":
            raise unknown("hessian", hessian, ("exact", "outer"))
        if epoch_opening not in (None, "uniform", "gaussian"):
            raise unknown("epoch_opening", epoch_opening, ("uniform", "gaussian"))
        if epoch_opening and epoch is None:
            raise InputError(f"epoch_opening is {epoch_opening!r} with no epoch: give epoch too")
        self._hessian, self._epoch_opening = hessian, epoch_opening
        self._epoch = None if epoch is None else whole_number("epoch", epoch, 1)

    def policy(self, rng: np.random.Generator) -> Policy:
        if self._is_warming_up() or not self._is_opening_epoch():
            return super().policy(rng)
        if self._epoch_opening == "gaussian":
            return gaussian_policy(self.task, rng)
        return self._plan(self._descent(SmallestEigenvalue(self.posterior.uncertainty)), rng)

    def weights(self) -> Array:
        hessian = self._current_hessian() if isinstance(self._hessian, str) else self._hessian
        if hessian is None:  # no estimate so far has had a controller that works
            return self._descent(LogDeterminant(self.posterior.uncertainty))
        return self._descent(WeightedTrace(hessian, self.posterior.uncertainty))

    def _is_opening_epoch(self) -> bool:
        if self._epoch is None or self._epoch_opening is None:
            return False
        return (self.episodes - (self._warmup or 0)) % self._epoch < _OPENING_SHARE * self._epoch

    def _current_hessian(self) -> Array | None:
        """The blocks of 𝓗 at the estimate, refreshed on schedule. A failure keeps the last."""
        if self._epoch is None:
            stamp = self.posterior.count
            is_due = stamp >= max(E("GR", 2.0) * self.memory.get("hessian_stamp", 0), 1)
        else:
            stamp = (self.episodes - (self._warmup or 0)) // self._epoch
            is_due = stamp != self.memory.get("hessian_stamp")
        if is_due or "hessian_stamp" not in self.memory:
            blocks = self._estimate_hessian()
            self.memory["hessian_stamp"] = np.array(stamp)
            if np.isfinite(blocks).all() and blocks.any():
                if "hessian" in self.memory and E("MIX", 0.0):
                    C = self.posterior.uncertainty.covariance(self.posterior.covariates)
                    old = self.memory["hessian"]
                    blocks = blocks / np.sum(blocks * C) + E("MIX", 0.0) * old / np.sum(old * C)
                self.memory["hessian"] = blocks
        return self.memory.get("hessian")

    def _estimate_hessian(self) -> Array:
        task, model = self.task, self.posterior.model
        rng = generator(self.seed, Stream.HESSIAN, self.episodes)
        if self._hessian == "outer":
            return row_blocks(outer_product_hessian(task, model, rng), task.state_dim)
        episodes = self.posterior.count / task.horizon
        effort = float(np.clip(episodes / _FULL_EFFORT_EPISODES, _LEAST_EFFORT, 1.0))
        return row_blocks(task.controller.design_hessian(task, model, rng, effort), task.state_dim)
