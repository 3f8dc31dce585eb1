"""What a target on the excess cost asks of a design: how many more runs, or how small a one."""

from __future__ import annotations

import bisect

import numpy as np

from agents.estimation import Posterior
from agents.offline.designer import DesignedRun, Designer
from agents.offline.experiment import MOST_RUNS
from agents.running.seeding import Stream, generator
from agents.safety.excess import QuadraticExcess
from agents.safety.open_loop import between, last_share
from gym_taskexp.checks import Array

_FORECAST_RUNS = 4
# A gentle run aims at this share of the target, since the estimate will move.
_GENTLE_AIM = 0.9


class ExcessTarget:
    """An excess cost that its 95% quantile is to reach. It is the quantile that a `Fit` gives."""

    def __init__(self, posterior: Posterior, target: float, seed: int) -> None:
        task = posterior.task
        self._target = target
        rng = generator(seed, Stream.PROPOSAL, 0)
        optimum = task.controller.synthesise(task, posterior.model, rng, 1.0)
        self._quadratic = QuadraticExcess(posterior, optimum, generator(seed, Stream.HESSIAN, 0))
        by_hessian = self._quadratic.quantile()
        self.quantile_now = by_hessian
        # Draws from the posterior may show that the Hessian is too hopeful, by this factor.
        self._correction = 1.0
        if posterior.count and by_hessian < np.inf and self.hessian.any():
            rng = generator(seed, Stream.ASSESSMENT, 0)
            self.quantile_now = self._quadratic.on_draws(optimum, rng).quantile
            if by_hessian > 0 and self.quantile_now < np.inf:
                self._correction = self.quantile_now / by_hessian

    @property
    def hessian(self) -> Array:
        """The blocks of the Hessian that the quantile rests on, which serve the design too."""
        return self._quadratic.blocks

    def quantile(self, added: Array) -> float:
        """The quantile once covariates are `added`, if the correction stays as it is now."""
        return self._correction * self._quadratic.quantile(added)

    def runs_needed(self, designer: Designer, first: DesignedRun) -> int:
        """Design a few runs after the `first`, and suppose that they are repeated in turn."""
        if self.quantile_now <= self._target:
            return 0
        gains = [first.covariates]
        total = first.covariates
        while len(gains) < _FORECAST_RUNS and self.quantile(total) > self._target:
            run = designer.next_run(total, is_forecast=True)
            gains.append(first.covariates if run.may_diverge else run.covariates)
            total = total + gains[-1]

        def is_enough(count: int) -> bool:
            rounds, rest = divmod(count, len(gains))
            return self.quantile(rounds * total + sum(gains[:rest])) <= self._target

        return bisect.bisect_left(range(MOST_RUNS), True, lo=1, key=is_enough)

    def scaled_down(self, designer: Designer, run: DesignedRun) -> tuple[float, DesignedRun]:
        """The least share of `run` that reaches the target, and the run at that share."""
        seed = int(designer.rng.integers(2**63))  # every share meets the same noise

        def evaluated(inputs: Array) -> DesignedRun:
            return designer.evaluated(inputs, np.random.default_rng(seed))

        def is_enough(inputs: Array) -> bool:
            trial = evaluated(inputs)
            aim = _GENTLE_AIM * self._target
            return not trial.may_diverge and self.quantile(trial.covariates) <= aim

        safest = designer.safest_inputs
        reduction = last_share(run.inputs, safest, is_enough)
        if not reduction:
            return 1.0, run
        return 1 - reduction, evaluated(between(run.inputs, safest, reduction))
