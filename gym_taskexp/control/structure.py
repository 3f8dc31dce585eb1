"""Reads affine and quadratic structure off plain functions, by evaluating them.

Matrices here act on z = [x, 1, u].
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from gym_taskexp.checks import Array

if TYPE_CHECKING:
    from gym_taskexp.task import Task

_TOLERANCE = 1e-8


def with_one(points: Array, state_dim: int) -> Array:
    """Columns [x, 1, u] from columns [x, u]."""
    return np.insert(points, state_dim, 1.0, axis=0)


def agree(found: Array, expected: Array) -> bool:
    """Equal up to rounding, which is judged against each row's largest value."""
    scale = 1 + np.abs(expected).max(axis=-1, keepdims=True)
    return bool((np.abs(found - expected) <= _TOLERANCE * scale).all())


def _test_points(task: Task) -> list[Array]:
    """Clouds at several scales, around the origin and the start."""
    rng = np.random.default_rng(0)
    start = np.vstack([task.draw_starts(rng, 32), np.zeros((task.input_dim, 32))])
    return [
        centre + scale * rng.standard_normal(start.shape)
        for centre in (0.0, start)
        for scale in (0.1, 3.0, 100.0)
    ]


def linearised_features(task: Task, point: Array, step: float) -> Array:
    """T with φ ≈ T z near `point` = [x, u], by central differences."""
    shifts = np.diag(step * (1 + np.abs(point)))
    above, below = (task.batch_features(point[:, None] + sign * shifts) for sign in (1, -1))
    slopes = (above - below) / (2 * np.diag(shifts))
    offset = task.batch_features(point[:, None])[:, 0] - slopes @ point
    return np.insert(slopes, task.state_dim, offset, axis=1)


@functools.lru_cache(maxsize=32)
def affine_features(task: Task) -> Array | None:
    """T with φ = T z everywhere, or None if the features are not affine."""
    lift = linearised_features(task, np.zeros(task.state_dim + task.input_dim), step=1.0)
    holds = all(
        agree(lift @ with_one(points, task.state_dim), task.batch_features(points))
        for points in _test_points(task)
    )
    return lift if holds else None


@functools.lru_cache(maxsize=32)
def quadratic_cost(task: Task) -> Array | None:
    """Q (H × n × n) with cost = zᵀ Q[h] z, or None if the cost is not quadratic."""
    dx, size = task.state_dim, task.state_dim + task.input_dim
    eye = np.eye(size)
    pairs = (eye[:, :, None] + eye[:, None, :]).reshape(size, -1)
    probes = np.hstack([np.zeros((size, 1)), eye, -eye, pairs])
    tests = np.hstack(_test_points(task))
    lifted = with_one(tests, dx)
    order = [*range(dx), size, *range(dx, size)]
    weights = np.empty((task.horizon, size + 1, size + 1))
    for step in range(task.horizon):
        values = task.batch_cost(probes, step)[0]
        zero, plus, minus, both = np.split(values, [1, 1 + size, 1 + 2 * size])
        square = (both.reshape(size, size) - plus[:, None] - plus + zero) / 2
        linear = (plus - minus)[:, None] / 4
        weights[step] = np.block([[square, linear], [linear.T, zero[:, None]]])[order][:, order]
        predicted = np.sum(lifted * (weights[step] @ lifted), axis=0)
        if not agree(predicted, task.batch_cost(tests, step)[0]):
            return None
    return weights


@functools.lru_cache(maxsize=32)
def start_moment(task: Task) -> Array:
    """E[s sᵀ] for s = [x₀, 1]; from a fixed sample if the start varies."""
    starts = task.draw_starts(np.random.default_rng(0), 8192 if callable(task.start) else 1)
    lifted = with_one(starts, task.state_dim)
    return lifted @ lifted.T / lifted.shape[1]
