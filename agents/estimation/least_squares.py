"""Least squares for `A`, and its posterior."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.information import Uncertainty, constant_feature
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory

# Singular values below this share of the largest, at unit column length, are rounding error.
RANK_TOLERANCE = 1e-11


class Posterior:
    """What the data and the prior say about `A`. Immutable: `updated` returns a new one.

    It keeps R from the QR factorisation of [features | next states], never the normal equations,
    which would square the condition number.
    """

    def __init__(self, task: Task, factor: Array, count: int) -> None:
        self.task, self.factor, self.count = task, factor, count

    @classmethod
    def from_prior(cls, task: Task) -> Posterior:
        size = task.feature_dim + task.state_dim
        return cls(task, np.zeros((size, size)), 0).updated(*task.prior.data)

    @classmethod
    def from_rows(cls, task: Task, rows: Array, count: int) -> Posterior:
        """From at least dφ + dx rows of [features | next states]."""
        return cls(task, np.asarray(np.linalg.qr(rows, mode="r")), count)

    def updated(self, *runs: Trajectory) -> Posterior:
        if not runs:
            return self
        rows = [np.hstack([self.task.features_of(run), run.states[1:]]) for run in runs]
        stacked = np.vstack([self.factor, *rows])
        if not np.abs(stacked).max() < 1e150:
            raise RuntimeError(
                f"the data's features reach {np.abs(stacked).max():.3g}: "
                "the system diverges, so shorten the horizon or rescale the features"
            )
        count = self.count + sum(map(len, runs))
        return Posterior.from_rows(self.task, stacked, count)

    @cached_property
    def covariates(self) -> Array:
        """Λ = Σ φ φᵀ."""
        root = self.factor[:, : self.task.feature_dim]
        return root.T @ root

    @cached_property
    def mean(self) -> Array:
        """The least-squares estimate. Where the data say nothing, it stays at the prior's guess."""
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

    @cached_property
    def uncertainty(self) -> Uncertainty:
        # Without noise every design is perfect; a trace of it keeps designs comparable.
        return Uncertainty(
            np.maximum(self.noise_var, 1e-30), self.task.belief, constant_feature(self.task)
        )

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
        offsets = self.mean - guess
        for offset, spread, free in zip(
            offsets,
            self.uncertainty.covariance(self.covariates),
            self.task.belief.free,
            strict=True,
        ):
            kept = list(np.flatnonzero(free))
            while kept:
                evidence = offset[kept] ** 2 / np.diag(spread)[kept].clip(1e-300)
                if evidence.min() >= threshold:
                    break
                j = kept.pop(int(evidence.argmin()))
                # Conditioning a Gaussian on one entry being zero.
                gain = spread[j] / spread[j, j]
                offset -= gain * offset[j]
                spread -= np.outer(gain, spread[j])
        return guess + offsets

    def _solve(self, ridge: Array) -> Array:
        """Minimises the residuals plus Σ ridge · (A − guess)² over the entries that are free."""
        belief = self.task.belief
        root, targets = np.hsplit(self.factor, [self.task.feature_dim])
        targets = targets - root @ belief.mean.T
        if belief.free.all() and not ridge.any():
            return belief.mean + _least_squares(root, targets).T
        estimate = belief.mean.copy()
        for row, free in enumerate(belief.free):
            design = np.vstack([root[:, free], np.diag(np.sqrt(ridge[row, free]))])
            wanted = np.append(targets[:, row], np.zeros(free.sum()))
            estimate[row, free] += _least_squares(design, wanted[:, None])[:, 0]
        return estimate


def _least_squares(design: Array, targets: Array) -> Array:
    """The shortest solution at unit column length, so that the features' units do not matter."""
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = np.inf
    return np.linalg.lstsq(design / lengths, targets, rcond=RANK_TOLERANCE)[0] / lengths[:, None]
