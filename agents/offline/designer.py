"""The run that most lowers the excess cost, given a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.design.objectives import LogDeterminant, Objective, WeightedTrace
from agents.estimation import Posterior
from agents.planning import Goal
from agents.planning.open_loop import best_experiment, expected_covariates
from agents.running.progress import stage
from agents.safety.open_loop import SafeOpenLoopPlanner
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import Trajectory


class DesignedRun(NamedTuple):
    """Inputs (H × du), and the covariates that they are expected to add."""

    inputs: Array
    covariates: Array

    @property
    def may_diverge(self) -> bool:
        return not np.isfinite(self.covariates).all()


class Designer:
    """Designs for the `hessian`'s blocks or, if no controller works, for all parameters alike."""

    def __init__(
        self,
        posterior: Posterior,
        runs: Sequence[Trajectory],
        hessian: Array,
        rng: np.random.Generator,
    ) -> None:
        self.posterior = posterior
        self.task = posterior.task
        self.rng = rng
        self.is_task_driven = bool(np.isfinite(hessian).all() and hessian.any())
        self._hessian = hessian
        # The rough posterior keeps some variance in the entries that shrinkage has set to zero.
        uncertainty = (posterior.rough if posterior.shrinks else posterior).uncertainty
        self._objective: Objective = LogDeterminant(uncertainty)
        if self.is_task_driven:
            self._objective = WeightedTrace(hessian, uncertainty)
        self._safe_planner = None
        if self.task.is_guarded:
            self._safe_planner = SafeOpenLoopPlanner(posterior, runs, rng)

    @property
    def safest_inputs(self) -> Array:
        """The run that is likeliest to keep the task's limits."""
        if self._safe_planner is not None:
            return self._safe_planner.safest
        return np.tile(self.task.limits.rest, (self.task.horizon, 1))

    def next_run(self, added: Array | float = 0.0, is_forecast: bool = False) -> DesignedRun:
        """The best run once covariates are `added`. One for a forecast is not tested for safety."""
        posterior = self.posterior
        draw_parameters = None if posterior.count else posterior.sample
        goal = Goal(self._objective, posterior.covariates + added, draw_parameters)
        with stage("designing"):
            if self._safe_planner is None:
                inputs = best_experiment(self.task, posterior.model, goal, self.rng)
            elif is_forecast:
                inputs = self._safe_planner.rough(goal)
            else:
                inputs = self._safe_planner.best(goal)
        return self.evaluated(inputs, self.rng)

    def evaluated(self, inputs: Array, rng: np.random.Generator) -> DesignedRun:
        covariates = expected_covariates(self.task, self.posterior.model, inputs, rng)
        return DesignedRun(inputs, covariates)

    def excess(self, added: Array | float = 0.0) -> float:
        """The predicted excess cost once covariates are `added`."""
        covariates = self.posterior.covariates + added
        return self.posterior.uncertainty.predicted_excess(self._hessian, covariates)
