"""The next run for a posterior, and what a target on the excess cost asks of it."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np

from agents.design.objectives import LogDeterminant, Objective, WeightedTrace
from agents.estimation import Posterior
from agents.offline.experiment import MOST_RUNS
from agents.planning.base import Goal
from agents.planning.open_loop import best_experiment, expected_covariates
from agents.running.progress import counted
from agents.running.seeding import Stream, generator
from agents.safety.assessment import Quadratic
from agents.safety.fixed_run import FixedRuns, between, last_share
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import Trajectory

_FORECAST_RUNS = 4
# A gentle run aims at this share of the target, since the estimate will move.
_GENTLE_AIM = 0.9


class Designer:
    """`blocks` are the Hessian's, or None if the estimate has no working controller."""

    def __init__(
        self, posterior: Posterior, runs: Sequence[Trajectory], rng: np.random.Generator
    ) -> None:
        self.posterior, self.task, self.rng = posterior, posterior.task, rng
        for family in counted([self.task.controller], "making the controller"):
            blocks = family.design_blocks(self.task, posterior.model, rng)
        self.blocks = blocks if np.isfinite(blocks).all() and blocks.any() else None
        # For designs, shrinkage keeps some doubt about the entries that it has settled.
        uncertainty = (posterior.rough if posterior.shrinks else posterior).uncertainty
        self.objective: Objective = LogDeterminant(uncertainty)
        if self.blocks is not None:
            self.objective = WeightedTrace(blocks, uncertainty)
        self._limited = FixedRuns(posterior, runs, rng) if self.task.is_guarded else None

    @property
    def calm(self) -> Array:
        """The gentlest run of all."""
        resting = np.tile(self.task.limits.rest, (self.task.horizon, 1))
        return resting if self._limited is None else self._limited.calm

    def next_run(self, extra: Array | float, is_forecast: bool = False) -> tuple[Array, Array]:
        """The best inputs once the covariates have grown by `extra`, and their own covariates."""
        posterior, model = self.posterior, self.posterior.model
        draw = None if posterior.count else posterior.sample
        for goal in counted(
            [Goal(self.objective, posterior.covariates + extra, draw)], "designing"
        ):
            if self._limited is None:
                inputs = best_experiment(self.task, model, goal, self.rng)
            else:
                inputs = (self._limited.rough if is_forecast else self._limited.best)(goal)
        return inputs, expected_covariates(self.task, model, inputs, self.rng)

    def excess(self, extra: Array | float) -> float:
        if self.blocks is None:
            return np.inf
        covariates = self.posterior.covariates + extra
        return self.posterior.uncertainty.predicted_excess(self.blocks, covariates)


class Target:
    """An excess cost that the 95% quantile is to reach. It is the quantile that `fit` gives."""

    def __init__(self, designer: Designer, target: float, seed: int) -> None:
        self._designer, self._target, posterior = designer, target, designer.posterior
        family, rng = designer.task.controller, generator(seed, Stream.PROPOSAL, 0)
        best = family.synthesise(designer.task, posterior.model, rng, 1.0)
        self._quadratic = Quadratic(posterior, best, generator(seed, Stream.HESSIAN, 0))
        self.quantile_now = plain = self._quadratic.quantile()
        self._factor = 1.0
        if posterior.count and plain < np.inf:
            rng = generator(seed, Stream.ASSESSMENT, 0)
            self.quantile_now = self._quadratic.assess(best, rng).quantile
            if plain > 0 and self.quantile_now < np.inf:
                self._factor = self.quantile_now / plain

    def quantile(self, extra: Array | float) -> float:
        """After `extra` covariates, if the quadratic stays as hopeful as it is now."""
        return self._factor * self._quadratic.quantile(extra)

    def runs_needed(self, first: Array) -> int:
        """Designs a few runs after the first, and supposes that they are repeated in turn."""
        if self.quantile_now <= self._target:
            return 0
        gains = [first]
        while len(gains) < _FORECAST_RUNS and self.quantile(sum(gains)) > self._target:
            gain = self._designer.next_run(sum(gains), True)[1]
            gains.append(gain if np.isfinite(gain).all() else first)

        def suffices(count: int) -> bool:
            rounds, rest = divmod(count, len(gains))
            return self.quantile(rounds * sum(gains) + sum(gains[:rest])) <= self._target

        return bisect.bisect_left(range(MOST_RUNS), True, lo=1, key=suffices)

    def gentlest(self, inputs: Array, gain: Array) -> tuple[float, Array, Array]:
        """The least share of `inputs` that reaches the target, that run, and its covariates."""
        designer, aim = self._designer, _GENTLE_AIM * self._target
        task, seed = designer.task, int(designer.rng.integers(2**63))

        def gain_of(run: Array) -> Array:
            rng = np.random.default_rng(seed)
            return expected_covariates(task, designer.posterior.model, run, rng)

        def suffices(run: Array) -> bool:
            return bool(np.isfinite(own := gain_of(run)).all() and self.quantile(own) <= aim)

        cut = last_share(inputs, designer.calm, suffices)
        if not cut:
            return 1.0, inputs, gain
        gentle = between(inputs, designer.calm, cut)
        return 1 - cut, gentle, gain_of(gentle)
