"""Steps for finite differences that suit a task's own units."""

from __future__ import annotations

import functools

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure import quadratic_cost, resting_point, typical_inputs
from gym_taskexp.problem import ControlProblem

_EPSILON = float(np.finfo(float).eps)
_STEPS = 1e-3 / 3.0 ** np.arange(20)  # in typical sizes


@functools.lru_cache(maxsize=32)
def typical_sizes(task: ControlProblem) -> Array:
    """How far each of [x, u] moves: by the cost, or else the noise, or else a guess."""
    dx, cost = task.state_dim, quadratic_cost(task)
    states = 1 + 1e-3 * np.abs(resting_point(task)[:dx])
    if task.known_noise is not None:
        states = np.where(task.known_noise > 0, 10 * np.sqrt(task.known_noise), states)
    if cost is not None:
        states = np.where(np.isnan(cost.reach[:dx]), states, cost.reach[:dx])
    return np.concatenate([states, typical_inputs(task)])


def linearised_features(task: ControlProblem, point: Array) -> Array:
    """T with φ ≈ T [x, 1, u] near `point`. Each slope is from the step that errs least."""
    middle, columns = task.batch_features(point[:, None])[:, 0], []
    for i, size in enumerate(typical_sizes(task)):
        steps = max(size, 1e-5 * abs(point[i])) * _STEPS
        ends = point[:, None] + np.outer(np.arange(len(point)) == i, np.append(steps, -steps))
        with np.errstate(all="ignore"):
            widths = np.subtract(*np.split(ends[i], 2))
            above, below = np.hsplit(task.batch_features(ends), 2)
            slopes = (above - below) / widths
            largest = np.where(np.isfinite(above), np.abs(above), 0.0).max(axis=1, keepdims=True)
            errors = np.abs(np.diff(slopes)) + _EPSILON * largest / widths[1:]
        best = np.where(np.isnan(errors), np.inf, errors).argmin(axis=1)
        columns.append(slopes[np.arange(len(slopes)), best + 1])
    slopes = np.column_stack(columns)
    return np.insert(slopes, task.state_dim, middle - slopes @ point, axis=1)


def whitening(features: Array) -> tuple[Array, Array]:
    """Changes to a row of `A` that move the next state by 1 at these features (dφ × n), one a row.

    The second matrix takes slopes along those changes back to slopes in the entries.
    """
    moments = features @ features.T / features.shape[1]
    size = np.sqrt(np.diag(moments))
    scale = np.where(size > 0, size, np.inf)
    values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    spread = np.sqrt(np.maximum(values, 1e-14))
    return (vectors / spread / scale[:, None]).T, (vectors * spread * size[:, None]).T


def state_steps(noise_var: Array, states: Array, share: float) -> Array:
    """Each state's noise, but at least `share` of its spread in `states`, and above rounding."""
    least = share * states.std(axis=1) + 1e-10 * np.abs(states).max(axis=1)
    steps = np.maximum(np.sqrt(noise_var), least)
    return np.where(steps > 0, steps, 1e-12)


def parameter_sizes(task: ControlProblem, parameters: Array) -> Array:
    """The scale on which each flat parameter acts, or 0 if it is known.

    A positive one may be decades from its guess, so it is its own scale, unless it may be zero.
    """
    dynamics, size = task.dynamics, np.abs(parameters.ravel())
    hunch = np.minimum(dynamics.spread, np.maximum(np.abs(task.belief.mean.ravel()), 1.0))
    sign = np.sign(dynamics.low) * np.sign(dynamics.high)
    least = hunch * np.select([sign > 0, sign == 0], [0.0, 1e-2], 1.0)
    size = np.minimum(np.maximum(size, least), 10 * (dynamics.high - dynamics.low))
    return np.where(task.belief.free.ravel(), np.where(size > 0, size, hunch), 0.0)


def parameter_ends(task: ControlProblem, parameters: Array, move: Array) -> Array:
    """θ + `move` and θ − `move`. Where a bound is in the way, both slide away from it."""
    theta, reach = parameters.ravel(), np.abs(move)
    low, high = np.minimum(task.dynamics.low, theta), np.maximum(task.dynamics.high, theta)
    centre = np.minimum(np.maximum(theta, low + reach), high - reach)
    return np.clip(centre + np.outer([1, -1], move), low, high)
