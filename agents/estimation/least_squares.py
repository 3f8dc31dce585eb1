"""Least squares for the matrix of x' = A φ(x, u) + w, and its posterior.

Each row aᵢ of `A`, whose noise has the variance σᵢ², solves

    minimise   Σₜ (x'ₜᵢ − aᵢᵀ φₜ)²  +  σᵢ² Σⱼ (aᵢⱼ − guessᵢⱼ)² / stdᵢⱼ²

over the entries that the prior leaves free.
"""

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
from gym_taskexp.numerics.linalg import covariance_root, diagonal
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory

# Singular values below this share of the largest, at unit column length, are rounding error.
_RANK_TOLERANCE = 1e-11
_LARGEST_FEATURE = 1e150  # whose square is still finite
# With no data to spare, the noise is supposed to have this share of the states' mean square.
# A design needs only the ratios between the states' noises.
_SUPPOSED_NOISE = 0.01
_LEAST_NOISE = 1e-24  # of the supposed noise, so that exact data still give a covariance


class LeastSquares(Posterior):
    """The posterior of a model with features whose states are measured exactly.

    It keeps `factor`, the R of the QR factorisation of [features | next states]. The normal
    equations would square the condition number.
    """

    has_gaussian_likelihood = True
    estimates_matrix = True

    def __init__(self, task: Task, factor: Array, count: int) -> None:
        self.task = task
        self.factor = factor
        self.count = count

    @classmethod
    def from_prior(cls, task: Task) -> Self:
        return cls.from_runs(task, task.prior.data)

    @classmethod
    def from_runs(cls, task: Task, runs: Sequence[Trajectory]) -> Self:
        size = task.feature_dim + task.state_dim
        return cls(task, np.zeros((size, size)), 0).updated(*runs)

    @classmethod
    def from_rows(cls, task: Task, rows: Array, count: int) -> Self:
        """The posterior of at least dφ + dx rows of [features | next states]."""
        packed = dgeqrf(rows)[0]
        return cls(task, np.triu(packed[: rows.shape[1]]), count)

    def updated(self, *runs: Trajectory) -> Self:
        if not runs:
            return self
        rows = np.vstack([regression_rows(self.task, run) for run in runs])
        rows = rows[~np.isnan(rows).any(axis=1)]
        stacked = np.vstack([self.factor, rows])
        largest = np.abs(stacked).max()
        if not largest < _LARGEST_FEATURE:
            raise RuntimeError(
                f"the data's features reach {largest:.3g}: "
                "the system diverges, so shorten the horizon or rescale the features"
            )
        return self.from_rows(self.task, stacked, self.count + len(rows))

    def arrays(self) -> dict[str, Array]:
        return {"factor": self.factor}

    def restored(self, arrays: Mapping[str, Array], runs: Sequence[Trajectory], count: int) -> Self:
        return type(self)(self.task, arrays["factor"], count)

    @cached_property
    def covariates(self) -> Array:
        """Λ = Σ φ φᵀ."""
        features = self._features
        return features.T @ features

    @cached_property
    def mean(self) -> Array:
        return self._solve(self.noise_var[:, None] * self.task.belief.precision)

    @cached_property
    def noise_var(self) -> Array:
        """The task's noise, or else each state's residual variance."""
        task = self.task
        if task.known_noise is not None:
            return task.known_noise
        without_prior = self._solve(np.zeros(task.shape))
        residuals = self._targets - self._features @ without_prior.T
        degrees_of_freedom = self.count - task.belief.free.sum(axis=1)
        measured = np.sum(residuals**2, axis=0) / np.maximum(degrees_of_freedom, 1)
        mean_square = np.sum(self._targets**2, axis=0) / max(self.count, 1)
        supposed = np.where(mean_square > 0, _SUPPOSED_NOISE * mean_square, 1.0)
        measured = np.maximum(measured, _LEAST_NOISE * supposed)
        return np.where(degrees_of_freedom > 0, measured, supposed)

    @property
    def model(self) -> Model:
        return Model(self.mean, self.noise_var)

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw of `A`. Entries that the data leave open have unit variance, as in the paper."""
        padded = self.covariates + self.noise_var.max() * np.eye(self.task.feature_dim)
        roots = covariance_root(self.uncertainty.covariance(padded))
        noise = rng.standard_normal(self.task.shape)
        return self.mean + np.einsum("iab,ib->ia", roots, noise) * self.task.belief.free

    def pruned(self) -> Array:
        """The estimate, with entries that the data cannot tell from the guess set back to it.

        This is backward elimination by the Bayesian information criterion. It moves an entry by a
        few standard errors at most, and removes the noise of features that the system does not use.
        """
        guess = self.task.belief.mean
        threshold = np.log(max(self.count, 1))
        offsets = self.mean - guess
        covariances = self.uncertainty.covariance(self.covariates)
        is_active = self.task.belief.free.copy()
        rows = np.arange(len(guess))
        while True:
            variances = diagonal(covariances).clip(1e-300)
            with np.errstate(over="ignore"):
                squared_scores = np.where(is_active, offsets**2 / variances, np.inf)
            weakest = squared_scores.argmin(axis=1)
            is_dropped = squared_scores[rows, weakest] < threshold
            if not is_dropped.any():
                return guess + offsets
            # Condition each row's Gaussian on its weakest offset being zero.
            is_active[rows, weakest] &= ~is_dropped
            cross_covariances = covariances[rows, weakest] * is_dropped[:, None]
            gains = cross_covariances / variances[rows, weakest, None]
            offsets -= gains * offsets[rows, weakest, None]
            covariances -= gains[:, :, None] * cross_covariances[:, None]

    def predictions(self, runs: Sequence[Trajectory], held_out: bool) -> list[Prediction]:
        return [self._prediction(run) for run in runs]

    @property
    def _features(self) -> Array:
        """Stands for all the data's features: it has the same products with `_targets`."""
        return self.factor[:, : self.task.feature_dim]

    @property
    def _targets(self) -> Array:
        return self.factor[:, self.task.feature_dim :]

    def _solve(self, ridge: Array) -> Array:
        """Minimise the squared residuals plus Σ ridge · (A − guess)² over the free entries."""
        belief = self.task.belief
        features = self._features
        unexplained = self._targets - features @ belief.mean.T
        if belief.free.all() and not ridge.any():
            return belief.mean + _shortest_solution(features, unexplained).T
        estimate = belief.mean.copy()
        for row, free in enumerate(belief.free):
            design = np.vstack([features[:, free], np.diag(np.sqrt(ridge[row, free]))])
            targets = np.append(unexplained[:, row], np.zeros(free.sum()))
            estimate[row, free] += _shortest_solution(design, targets[:, None])[:, 0]
        return estimate

    def _prediction(self, run: Trajectory) -> Prediction:
        features = self.task.features_of(run)
        one_step = np.full(run.states.shape, np.nan)
        one_step[1:] = features @ self.mean.T
        errors = wrapped(run.states - one_step, self.task.dynamics.periods)
        error_std = np.where(np.isnan(errors), np.nan, np.sqrt(self.noise_var))
        first_complete = int(np.isnan(features[:, 0]).argmin()) if len(run) else 0
        free_run = self._free_run(run, first_complete)
        return Prediction(one_step, errors, error_std, free_run, run.states, free_run)

    def _free_run(self, run: Trajectory, first: int) -> Array:
        """The states from the inputs alone, from step `first` on."""
        dynamics = self.task.dynamics
        start = dynamics.full_states(run.states[first, :, None])
        memory = start[self.task.state_dim :, 0]
        latest_inputs_first = run.inputs[:first][::-1].ravel()[: len(memory)]
        memory[: len(latest_inputs_first)] = latest_inputs_first
        inputs = run.inputs[first:, :, None]
        schedule = dynamics.schedule_of(run)[first:]
        replayed = replay(dynamics, self.mean, start, inputs, schedule=schedule).states
        states = np.full(run.states.shape, np.nan)
        states[first:] = replayed[:, :, 0]
        return states


def regression_rows(task: Task, run: Trajectory) -> Array:
    """[features | next states] at each transition, with NaN where something is missing."""
    before, after = run.states[:-1], run.states[1:]
    periods = task.dynamics.periods
    if periods.any():
        after = np.where(periods > 0, before + wrapped(after - before, periods), after)
    return np.hstack([task.features_of(run), after])


def _shortest_solution(design: Array, targets: Array) -> Array:
    """Least squares at unit column length, so that the features' units do not matter."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = np.inf
    solution = np.linalg.lstsq(design / lengths, targets, rcond=_RANK_TOLERANCE)[0]
    return solution / lengths[:, None]
