"""What the posterior and an episode's readings so far say of θ and the state, as a set of rigs.

It is a Gaussian filter on both together, whose sigma points are the rigs. Column 0 is the mean.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from agents.estimation import Posterior
from agents.planning.objectives.model_scales import ModelScales
from agents.safety.draws import (
    has_prior,
    is_noise_known,
    mirrored_normals,
    noise_of,
    parameter_draws,
)
from gym_taskexp.checks import Array
from gym_taskexp.models.angles import wrapped

_LEAST_PAIRS, _MOST_PAIRS = 32, 128
_MOMENT_DRAWS = 512
# Readings are a surprise when one of them, or their running mean, is this many deviations off.
_SURPRISE, _FORGETTING = 4.5, 0.1
_LASTING = 0.25  # the share of a lasting error that is put down to each step
_JITTER = 1e-9


class Ensemble:
    """θ is learned from the readings if it is small enough to have a pair of rigs for each entry.

    surprises: how often the readings were not what the model allows. Each widens the state's doubt.
    noise_std: of the process, dx × 1. It grows if surprises last, to stand for the model's error.
    """

    def __init__(self, posterior: Posterior, sizes: ModelScales, rng: np.random.Generator) -> None:
        self.task = task = posterior.task
        dynamics, dx, model = task.dynamics, task.state_dim, noise_of(posterior)
        self._scales, self.noise_std = sizes.signals, np.sqrt(model.noise_var)[:, None]
        self._sensor_var = np.maximum(model.sensor_var, sizes.sensor_floor)
        is_spread = bool(posterior.count) or has_prior(task)
        self._varied = np.flatnonzero(task.belief.free.ravel() & is_spread)
        if len(self._varied) + 2 * dx > _MOST_PAIRS or not is_noise_known(posterior):
            self._varied = self._varied[:0]
        learned = len(self._varied)
        self.pairs = max(_LEAST_PAIRS, learned + 2 * dx)
        normals = mirrored_normals(rng, learned + 2 * dx, self.pairs)
        self._normals, self._kicks = normals[:-dx], normals[-dx:]
        self._theta = posterior.mean.reshape(-1, 1).copy()
        self._fixed = np.zeros((1, normals.shape[1]))
        start, variance = dynamics.start_moments
        if dynamics.start_std is None:
            variance = variance + sizes.signals.states**2
        self._mean = np.append(self._theta[self._varied], start)
        covariance = np.diag(np.append(np.zeros(learned), variance))
        if learned:
            draws = parameter_draws(posterior, rng, _MOMENT_DRAWS)[self._varied]
            self._mean[:learned], covariance[:learned, :learned] = draws.mean(axis=1), np.cov(draws)
        elif is_spread:
            half = parameter_draws(posterior, rng, self.pairs) - self._theta
            self._fixed = np.hstack([np.zeros_like(self._theta), half, -half])
        self._spread(covariance)
        full = dynamics.full_states(start[:, None])
        self._inputs = dynamics.layout.points(full, task.limits.rest[:, None])[dx:]
        self._drift, self.surprises = np.zeros(task.output_dim), 0

    def members(self, inflation: float = 1.0) -> tuple[Array, Array]:
        """θ and the point of each rig, with their offsets from the mean scaled by `inflation`."""
        dynamics, learned = self.task.dynamics, len(self._varied)
        joint = self._mean[:, None] + inflation * self._offsets
        theta = self._theta + inflation * self._fixed
        theta[self._varied] = joint[:learned]
        points = np.vstack([joint[learned:], self._inputs.repeat(joint.shape[1], axis=1)])
        return theta.clip(dynamics.low[:, None], dynamics.high[:, None]), points

    def see(self, readings: Array, applied: Array | None) -> None:
        """Take in the readings that follow the input `applied`, which is None at the start."""
        task, learned = self.task, len(self._varied)
        dynamics, dx, du = task.dynamics, task.state_dim, task.input_dim
        theta, points = self.members()
        full = np.vstack([points[:dx], points[dx + du :]])
        with np.errstate(all="ignore"):
            if applied is not None:
                moved = dynamics.step(full, applied[:, None].repeat(full.shape[1], axis=1), theta)
                # A rig whose equations have no value goes with the mean, or else holds still.
                centre = np.where(np.abs(moved[:, :1]) < 1e100, moved[:, :1], full[:, :1])
                full = np.where(np.abs(moved) < 1e100, moved, centre)
                full[:dx] += self.noise_std * self._kicks
                self._inputs = np.vstack([applied[:, None], full[dx:, :1]])
            joint = np.vstack([self._mean[:learned, None] + self._offsets[:learned], full[:dx]])
            errors, covariance = self._compared(joint, full, theta, readings)
            doubt = self._doubt(errors, np.sqrt(np.diag(covariance)[len(joint) :]))
            if doubt is not None:
                doubt = np.append(np.zeros(learned), doubt)
                self._spread(covariance[: len(joint), : len(joint)] + np.diag(doubt**2))
                joint = self._mean[:, None] + self._offsets
                full[:dx], theta = joint[learned:], self.members()[0]
                errors, covariance = self._compared(joint, full, theta, readings)
        read, own = len(joint) + np.flatnonzero(np.isfinite(errors)), slice(len(joint))
        gain = np.linalg.solve(covariance[np.ix_(read, read)], covariance[read, own]).T
        self._mean += gain @ errors[read - len(joint)]
        ends = dynamics.low[self._varied], dynamics.high[self._varied]
        self._mean[:learned] = self._mean[:learned].clip(*ends)
        self._spread(covariance[own, own] - gain @ covariance[read, own])

    @contextlib.contextmanager
    def supposing(self, readings: Array) -> Iterator[None]:
        """As if these were the first readings, which are then forgotten."""
        before = vars(self) | {"_drift": self._drift.copy()}
        self.see(readings, None)
        yield
        vars(self).update(before)

    def _compared(
        self, joint: Array, full: Array, theta: Array, readings: Array
    ) -> tuple[Array, Array]:
        """The readings' errors, and the covariance of [θ, x, readings]. Sets the mean."""
        periods = self.task.dynamics.periods
        outputs = self.task.dynamics.measure(full, theta)
        offsets = wrapped((outputs - outputs[:, :1]).T, periods).T
        stacked = np.vstack([joint, np.where(np.isfinite(offsets), offsets, 0.0)])[:, 1:]
        mean = stacked.mean(axis=1)
        stacked -= mean[:, None]
        covariance, rows = stacked @ stacked.T / stacked.shape[1], np.arange(len(joint), len(mean))
        covariance[rows, rows] += self._sensor_var + 1e-6 * covariance[rows, rows] + 1e-300
        self._mean = mean[: len(joint)]
        return wrapped(readings - outputs[:, 0] - mean[rows], periods), covariance

    def _doubt(self, errors: Array, deviations: Array) -> Array | None:
        """If the errors are a surprise, how far off each state would have to be to cause them."""
        scores, scales = np.where(np.isfinite(errors), errors / deviations, 0.0), self._scales
        self._drift += _FORGETTING * (scores.clip(-_SURPRISE, _SURPRISE) - self._drift)
        is_lasting = (
            np.abs(self._drift).max() > _SURPRISE * (_FORGETTING / (2 - _FORGETTING)) ** 0.5
        )
        if not (is_lasting or np.abs(scores).max() > _SURPRISE):
            return None
        self.surprises += 1
        if is_lasting:
            share = _LASTING * np.max(np.abs(self._drift) * deviations / scales.outputs)
            self.noise_std = np.maximum(self.noise_std, share * scales.states[:, None])
        return np.asarray(np.max(np.abs(scores) * deviations / scales.outputs) * scales.states)

    def _spread(self, covariance: Array) -> None:
        """Lay the rigs out afresh. The Cholesky root keeps each near where it was."""
        scale = np.sqrt(np.diag(covariance).clip(0))
        unit = covariance / (np.outer(scale, scale) + 1e-300)
        np.fill_diagonal(unit, 1 + _JITTER)
        try:
            root = np.linalg.cholesky(unit)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(unit.clip(-1, 1))
            root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        self._offsets = scale[:, None] * root @ self._normals
