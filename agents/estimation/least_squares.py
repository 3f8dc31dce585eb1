"""Least squares for `A`, and its posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg.lapack import dgeqrf

from agents.estimation.posterior import Posterior, Prediction
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.rollout import replay
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory

# Singular values below this share of the largest, at unit column length, are rounding error.
RANK_TOLERANCE = 1e-11


class LeastSquares(Posterior):
    """For a model with regressors.

    It keeps R from the QR factorisation of [features | next states], never the normal equations,
    which would square the condition number.
    """

    def __init__(self, task: Task, factor: Array, count: int) -> None:
        self.task, self.factor, self.count = task, factor, count

    @classmethod
    def from_prior(cls, task: Task) -> Self:
        return cls.from_runs(task, task.prior.data)

    @classmethod
    def from_runs(cls, task: Task, runs: Sequence[Trajectory]) -> Self:
        size = task.feature_dim + task.state_dim
        return cls(task, np.zeros((size, size)), 0).updated(*runs)

    @classmethod
    def from_rows(cls, task: Task, rows: Array, count: int) -> Self:
        """From at least dφ + dx rows of [features | next states]."""
        return cls(task, np.triu(dgeqrf(rows)[0][: rows.shape[1]]), count)

    def updated(self, *runs: Trajectory) -> Self:
        if not runs:
            return self
        rows = [regression_rows(self.task, run) for run in runs]
        rows = [part[~np.isnan(part).any(axis=1)] for part in rows]
        stacked = np.vstack([self.factor, *rows])
        if not np.abs(stacked).max() < 1e150:
            raise RuntimeError(
                f"the data's features reach {np.abs(stacked).max():.3g}: "
                "the system diverges, so shorten the horizon or rescale the features"
            )
        return self.from_rows(self.task, stacked, self.count + sum(map(len, rows)))

    def arrays(self) -> dict[str, Array]:
        return {"factor": self.factor}

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        return type(self)(self.task, arrays["factor"], count)

    @cached_property
    def covariates(self) -> Array:
        """Λ = Σ φ φᵀ."""
        root = self.factor[:, : self.task.feature_dim]
        return root.T @ root

    @cached_property
    def mean(self) -> Array:
        return self._solve(self.noise_var[:, None] * self.task.belief.precision)

    @cached_property
    def noise_var(self) -> Array:
        """The task's noise, or else each state's residual variance."""
        task = self.task
        if task.known_noise is not None:
            return task.known_noise
        root, targets = np.hsplit(self.factor, [task.feature_dim])
        residuals = targets - root @ self._solve(np.zeros(task.shape)).T
        spare = self.count - task.belief.free.sum(axis=1)
        size = np.sum(targets**2, axis=0) / max(self.count, 1)
        # With no spare data, suppose a tenth of the signal: only ratios matter for the design.
        unseen = np.where(size > 0, 0.01 * size, 1.0)
        measured = np.sum(residuals**2, axis=0) / np.maximum(spare, 1)
        return np.where(spare > 0, np.maximum(measured, 1e-24 * unseen), unseen)

    @property
    def model(self) -> Model:
        return Model(self.mean, self.noise_var)

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw of `A`. Entries that the data leave open have unit variance, as in the paper."""
        padded = self.covariates + self.noise_var.max() * np.eye(self.task.feature_dim)
        values, vectors = np.linalg.eigh(self.uncertainty.covariance(padded))
        draws = np.sqrt(values.clip(0)) * rng.standard_normal(values.shape)
        return self.mean + np.einsum("iab,ib->ia", vectors, draws) * self.task.belief.free

    def pruned(self) -> Array:
        """The estimate, with entries that the data cannot tell from the guess set back to it.

        Backward elimination by the Bayesian information criterion. It moves an entry by a few
        standard errors at most, and removes the noise of features that the system does not use.
        """
        guess, threshold = self.task.belief.mean, np.log(max(self.count, 1))
        offsets, spreads = self.mean - guess, self.uncertainty.covariance(self.covariates)
        kept, rows = self.task.belief.free.copy(), np.arange(len(guess))
        while True:
            variances = np.einsum("ijj->ij", spreads).clip(1e-300)
            with np.errstate(over="ignore"):
                evidence = np.where(kept, offsets**2 / variances, np.inf)
            weakest = evidence.argmin(axis=1)
            is_dropped = evidence[rows, weakest] < threshold
            if not is_dropped.any():
                break
            # Conditioning each row's Gaussian on one entry being zero.
            kept[rows, weakest] &= ~is_dropped
            shared = spreads[rows, weakest] * is_dropped[:, None]
            gains = shared / variances[rows, weakest, None]
            offsets -= gains * offsets[rows, weakest, None]
            spreads -= gains[:, :, None] * shared[:, None]
        return guess + offsets

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        return [self._prediction(run) for run in runs]

    def _prediction(self, run: Trajectory) -> Prediction:
        dynamics, rows = self.task.dynamics, regression_rows(self.task, run)
        one_step, free = np.full((2, *run.states.shape), np.nan)
        one_step[1:] = rows[:, : self.task.feature_dim] @ self.mean.T
        first = int(np.isnan(rows[:, 0]).argmin()) if len(rows) else 0
        earlier = run.inputs[:first][::-1].ravel()[: dynamics.layout.memory_dim]
        start = dynamics.full_states(run.states[first, :, None])
        start[self.task.state_dim :][: len(earlier), 0] = earlier
        free[first:] = replay(dynamics, self.mean, start, run.inputs[first:, :, None])[0][:, :, 0]
        errors = wrapped(run.states - one_step, dynamics.periods)
        return Prediction(
            one_step, errors, np.sqrt(self.noise_var) + 0 * errors, free, run.states, free
        )

    def _solve(self, ridge: Array) -> Array:
        """Minimises the residuals plus Σ ridge · (A − guess)² over the entries that are free."""
        belief = self.task.belief
        root, targets = self.factor[:, : ridge.shape[1]], self.factor[:, ridge.shape[1] :]
        targets = targets - root @ belief.mean.T
        if belief.free.all() and not ridge.any():
            return belief.mean + _least_squares(root, targets).T
        estimate = belief.mean.copy()
        for row, free in enumerate(belief.free):
            design = np.vstack([root[:, free], np.diag(np.sqrt(ridge[row, free]))])
            wanted = np.append(targets[:, row], np.zeros(free.sum()))
            estimate[row, free] += _least_squares(design, wanted[:, None])[:, 0]
        return estimate


def regression_rows(task: Task, run: Trajectory) -> Array:
    """[features | next states] at each transition, with NaN where something is missing."""
    before, after, periods = run.states[:-1], run.states[1:], task.dynamics.periods
    if periods.any():
        after = np.where(periods > 0, before + wrapped(after - before, periods), after)
    return np.hstack([task.features_of(run), after])


def _least_squares(design: Array, targets: Array) -> Array:
    """The shortest solution at unit column length, so that the features' units do not matter."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = np.inf
    return np.linalg.lstsq(design / lengths, targets, rcond=RANK_TOLERANCE)[0] / lengths[:, None]
