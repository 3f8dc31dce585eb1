"""Steps for finite differences that suit a task's own units."""

from __future__ import annotations

import functools

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure import quadratic_cost, resting_point, typical_inputs
from gym_taskexp.problem import ControlProblem


@functools.lru_cache(maxsize=32)
def typical_sizes(task: ControlProblem) -> Array:
    """How far each of [x, u] moves: by the cost, or else the noise, or else a guess."""
    state = task.dynamics.layout.state
    sizes = 1 + 1e-3 * np.abs(resting_point(task)[state])
    if task.known_noise is not None:
        sizes = np.where(task.known_noise > 0, 10 * np.sqrt(task.known_noise), sizes)
    cost = quadratic_cost(task)
    if cost is not None:
        sizes = np.where(np.isnan(cost.scales[state]), sizes, cost.scales[state])
    return np.concatenate([sizes, typical_inputs(task)])


def whitening(features: Array) -> tuple[Array, Array]:
    """Changes to a row of `A` that move the next state by 1 at these features (dφ × n), one a row.

    The second matrix takes derivatives along those changes back to derivatives in the entries.
    """
    moments = features @ features.T / features.shape[1]
    sizes = np.sqrt(np.diag(moments))
    divisors = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(moments / np.outer(divisors, divisors))
    deviations = np.sqrt(np.maximum(values, 1e-14))
    changes = vectors / deviations / divisors[:, None]
    to_entries = vectors * deviations * sizes[:, None]
    return changes.T, to_entries.T


def state_steps(noise_var: Array, states: Array, share: float) -> Array:
    """Each state's noise, but at least `share` of its spread in `states`, and above rounding."""
    least = share * states.std(axis=1) + 1e-10 * np.abs(states).max(axis=1)
    steps = np.maximum(np.sqrt(noise_var), least)
    return np.where(steps > 0, steps, 1e-12)


def parameter_sizes(task: ControlProblem, parameters: Array) -> Array:
    """The scale on which each flat parameter acts, or 0 if it is known.

    A positive one may be decades from its guess, so it is its own scale, unless it may be zero.
    """
    dynamics = task.dynamics
    prior_scale = np.minimum(dynamics.spread, np.maximum(np.abs(task.belief.mean.ravel()), 1.0))
    signs = np.sign(dynamics.low) * np.sign(dynamics.high)
    excludes_zero = signs > 0
    ends_at_zero = signs == 0
    least = prior_scale * np.select([excludes_zero, ends_at_zero], [0.0, 1e-2], 1.0)
    sizes = np.maximum(np.abs(parameters.ravel()), least)
    sizes = np.minimum(sizes, 10 * (dynamics.high - dynamics.low))
    sizes = np.where(sizes > 0, sizes, prior_scale)
    return np.where(task.belief.free.ravel(), sizes, 0.0)


def parameter_ends(task: ControlProblem, parameters: Array, move: Array) -> Array:
    """θ + `move` and θ − `move`. Where a bound is in the way, both slide away from it."""
    theta = parameters.ravel()
    low = np.minimum(task.dynamics.low, theta)
    high = np.maximum(task.dynamics.high, theta)
    middle = np.minimum(np.maximum(theta, low + np.abs(move)), high - np.abs(move))
    return np.clip([middle + move, middle - move], low, high)
