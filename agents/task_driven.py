"""Exploration that learns what the controller needs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.design.objectives import LogDeterminant, SmallestEigenvalue, WeightedTrace
from agents.gaussian import gaussian_policy
from agents.planning_agent import PlanningAgent
from agents.running.episode import Policy
from agents.running.seeding import Stream, generator
from gym_taskexp.checks import Array, InputError, finite_array, unknown, whole_number
from gym_taskexp.control.parametric.softmin import law_class, outer_product_blocks
from gym_taskexp.task import Task

# Sampled Hessians get full effort from this many episodes on. Earlier ones serve few episodes, at
# an estimate whose own error is larger than their noise.
_FULL_EFFORT_EPISODES = 256
_LEAST_EFFORT = 1 / 16
# The weight of the old Hessians beside a fresh one, which may have landed in the wrong basin.
_WEIGHT_OF_OLD = 0.5
_OPENING_SHARE = 0.2


class TaskDrivenAgent(PlanningAgent):
    """Minimises the excess cost to expect, `tr(H̄ Λ⁻¹)`, with H̄ taken at its own estimate.

    Args:
        task: What to explore.
        hessian: "exact", "outer" for the paper's `G Gᵀ` through a softmin, or a fixed H̄ (dφ × dφ).
        epoch: Episodes between fresh Hessians, as in the paper. By default, one is taken whenever
            the data double (quadruple, after 256 episodes), at the pruned estimate, and blended
            with the last.
        epoch_opening: "uniform" or "gaussian" explores the first fifth of each epoch that way.
        **options: `planner`, `warmup` and `sample_model` as for `UniformAgent`, and `Agent`'s.

    Example:
        >>> import gymnasium as gym
        >>> from agents import TaskDrivenAgent
        >>> env = gym.make("gym_taskexp:TaskExp-Drone-v0")
        >>> agent = TaskDrivenAgent(env.unwrapped.task, seed=0)
        >>> agent.explore(env, episodes=3)
        >>> agent.fit().shape
        (6, 10)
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
            hessian = finite_array("hessian", hessian, (task.dynamics.blocks[1],) * 2)
        elif hessian == "outer":
            law_class(task.controller)
        elif hessian != "exact":
            raise unknown("hessian", hessian, ("exact", "outer"))
        if epoch_opening not in (None, "uniform", "gaussian"):
            raise unknown("epoch_opening", epoch_opening, ("uniform", "gaussian"))
        if epoch_opening and epoch is None:
            raise InputError(f"epoch_opening is {epoch_opening!r} with no epoch: give epoch too")
        self._hessian = hessian
        self._epoch_opening = epoch_opening
        self._epoch = None if epoch is None else whole_number("epoch", epoch, 1)

    def policy(self, rng: np.random.Generator) -> Policy:
        """A plan for `weights`, unless this episode warms up or opens an epoch.

        Args:
            rng: The episode's generator.
        """
        if self._is_warming_up() or not self._is_opening_epoch():
            return super().policy(rng)
        if self._epoch_opening == "gaussian":
            return gaussian_policy(self.task, rng)
        return self._plan(
            self._weights_for(SmallestEigenvalue(self.posterior.rough.uncertainty)), rng
        )

    def weights(self) -> Array:
        """M for the next episode, `Λ⁻¹ H̄ Λ⁻¹`."""
        hessian = self._current_hessian() if isinstance(self._hessian, str) else self._hessian
        if hessian is None:  # no estimate so far has had a controller that works
            return self._weights_for(LogDeterminant(self.posterior.rough.uncertainty))
        return self._weights_for(WeightedTrace(hessian, self.posterior.rough.uncertainty))

    def _is_opening_epoch(self) -> bool:
        if self._epoch is None or self._epoch_opening is None:
            return False
        return self._episodes_since_warmup() % self._epoch < _OPENING_SHARE * self._epoch

    def _episodes_since_warmup(self) -> int:
        return self.episodes - (self._warmup or 0)

    def _count_for_next_hessian(self, count_at_last: int) -> int:
        # After one at full effort, the estimate moves too little to pay for each doubling.
        is_settled = count_at_last >= _FULL_EFFORT_EPISODES * self.task.horizon
        return max((4 if is_settled else 2) * count_at_last, 1)

    def _current_hessian(self) -> Array | None:
        """The blocks of 𝓗 at the estimate, refreshed on schedule. A failure keeps the last."""
        last_stamp = self.memory.get("hessian_stamp")
        if self._epoch is None:
            stamp = self.posterior.count
            is_due = last_stamp is None or stamp >= self._count_for_next_hessian(int(last_stamp))
        else:
            stamp = self._episodes_since_warmup() // self._epoch
            is_due = last_stamp is None or stamp != last_stamp
        if is_due:
            blocks = self._estimate_hessian()
            self.memory["hessian_stamp"] = np.array(stamp)
            if np.isfinite(blocks).all() and blocks.any():
                self.memory["hessian"] = self._blended(blocks)
        return self.memory.get("hessian")

    def _estimate_hessian(self) -> Array:
        task = self.task
        model = self.posterior.rough.model
        rng = generator(self.seed, Stream.HESSIAN, self.episodes)
        if self._hessian == "outer":
            return outer_product_blocks(law_class(task.controller), task, model, rng)
        if self._epoch is None:
            # Errors in idle entries can move the best controller, and so 𝓗, to another basin.
            model = model._replace(parameters=self.posterior.rough.pruned())
        episodes = self.posterior.count / task.horizon
        effort = float(np.clip(episodes / _FULL_EFFORT_EPISODES, _LEAST_EFFORT, 1.0))
        return task.controller.design_blocks(task, model, rng, effort)

    def _blended(self, fresh: Array) -> Array:
        """`fresh` plus the old Hessian, each scaled by the excess that it predicts now."""
        if self._epoch is not None or "hessian" not in self.memory:
            return fresh
        covariance = self.posterior.rough.uncertainty.covariance(self.posterior.rough.covariates)
        new, old = (h / (np.sum(h * covariance) + 1e-300) for h in (fresh, self.memory["hessian"]))
        return np.asarray(new + _WEIGHT_OF_OLD * old)
