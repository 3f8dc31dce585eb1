"""LQR's Hessian in any model's parameters θ, for a controller that acts on a Kalman filter.

Any controller's excess cost is Σₕ E‖uₕ − Kₕ x̂ₕ‖² in the norm Mₕ, with the true gains and filter. So

    𝓗 = 2 Σₕ E[δuₕᵀ Mₕ δuₕ],

where δu is the input's derivative in θ with the readings held. Let s be the predicted state, e the
innovation, and d the derivative of s. Then ξ = [s, e] drives d:

    δu = E d + Y ξ,   d' = F d + G ξ.

A backward pass finds the cost to go of d, so only E[ξ ξᵀ] and E[d sᵀ] are carried forward. Arrays
whose names begin with `d_` are derivatives, with a first axis over the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.by_differences import DifferenceLinearisation
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace, at_step
from gym_taskexp.control.lqr.kalman import KalmanGains, filter_model, kalman_gains
from gym_taskexp.control.lqr.riccati_derivative import Directions, gradient_derivatives, times_left
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import transposed
from gym_taskexp.numerics.riccati import RiccatiSolution

# An input at its bound feels no error in θ. Another θ might free it, so this share still counts.
_SATURATED_SHARE = 0.1


class _Loop(NamedTuple):
    """The optimal loop at each step.

    applied_gains: K, with each input that the mean path saturates made a constant.
    shares: how much of each input's derivative counts (H × du × 1).
    input_blocks: M.
    input_responses, transitions: E and F, through which d acts.
    """

    applied_gains: Array
    shares: Array
    input_blocks: Array
    input_responses: Array
    transitions: Array


def filtered_hessian(
    linearisation: DifferenceLinearisation, solution: RiccatiSolution, model: Model, rows: int
) -> Array:
    """𝓗 as one block, whatever `rows` is, with zeros for the parameters that are known."""
    kalman = kalman_gains(filter_model(linearisation, model), linearisation.task.horizon)
    is_unknown, d_system = linearisation.derivatives()
    hessian = np.zeros((len(is_unknown), len(is_unknown)))
    if is_unknown.any():
        half = _forward_pass(linearisation, d_system, solution, kalman)
        hessian[np.ix_(is_unknown, is_unknown)] = half + half.T
    return hessian[None]


def _forward_pass(
    linearisation: Linearisation,
    d_system: StateSpace,
    solution: RiccatiSolution,
    kalman: KalmanGains,
) -> Array:
    """A matrix whose symmetric part is Σₕ E[δuₕᵀ Mₕ δuₕ]."""
    system = linearisation.system
    count, _, dy, size = d_system.sensor.shape
    loop = _optimal_loop(linearisation, solution, kalman)
    d_gains = _gain_derivatives(system, d_system, solution)
    costs_to_go = _costs_to_go(loop)

    start_mean = linearisation.coordinates.start_mean
    moment = np.zeros((size + dy, size + dy))  # E[ξ ξᵀ]
    moment[:size, :size] = np.outer(start_mean, start_mean)
    cross_moment = np.zeros((count, size, size))  # E[d sᵀ]
    policy = np.eye(system.dynamics.shape[2], size)
    update = np.eye(size, size + dy)  # takes ξ to x̂
    total = np.zeros((count, count))
    for h, d_update in enumerate(_update_derivatives(system, d_system, kalman)):
        dynamics = at_step(system.dynamics, h)
        policy[size:] = loop.applied_gains[h]
        update[:, size:] = kalman.gains[h]
        moment[size:, size:] = kalman.innovation_covariances[h]
        to_z = policy @ update
        input_forcing = loop.shares[h] * (solution.gains[h] @ d_update + d_gains[h] @ update)  # Y
        state_forcing = dynamics[:, :size] @ d_update + at_step(d_system.dynamics, h) @ to_z  # G

        weighted_input = loop.input_blocks[h] @ input_forcing
        weighted_state = costs_to_go[h + 1] @ state_forcing
        next_cross_moment = state_forcing @ moment  # E[d' ξᵀ], so far without F d
        total += _inner_products(weighted_input, input_forcing @ moment)
        total += _inner_products(weighted_state, next_cross_moment)
        coupling = loop.input_responses[h].T @ weighted_input
        coupling += loop.transitions[h].T @ weighted_state
        total += 2 * _inner_products(coupling[:, :, :size], cross_moment)

        closed_loop = dynamics @ to_z
        next_cross_moment[:, :, :size] += loop.transitions[h] @ cross_moment
        cross_moment = next_cross_moment @ closed_loop.T
        moment[:size, :size] = closed_loop @ moment @ closed_loop.T
    return total


def _optimal_loop(
    linearisation: Linearisation, solution: RiccatiSolution, kalman: KalmanGains
) -> _Loop:
    dynamics, sensor = linearisation.system
    size = dynamics.shape[1]
    input_matrix = dynamics[..., size:]
    input_weights = linearisation.coordinates.weights[:, size:, size:]
    applied_gains, shares = _saturated_gains(linearisation, solution.gains)
    uncorrected = np.eye(size) - kalman.gains @ sensor
    return _Loop(
        applied_gains=applied_gains,
        shares=shares,
        input_blocks=input_weights + transposed(input_matrix) @ solution.values[1:] @ input_matrix,
        input_responses=shares * solution.gains @ uncorrected,
        transitions=dynamics[..., :size] @ uncorrected,
    )


def _saturated_gains(linearisation: Linearisation, gains: Array) -> tuple[Array, Array]:
    """The `applied_gains` and `shares` of a `_Loop`."""
    limits = linearisation.task.limits
    applied = gains.copy()
    shares = np.ones((*gains.shape[:2], 1))
    if not limits.is_bounded:
        return applied, shares
    low = limits.low - linearisation.coordinates.input_centre
    high = limits.high - linearisation.coordinates.input_centre
    mean = linearisation.coordinates.start_mean
    for h, gain in enumerate(gains):
        wanted = gain @ mean
        given = wanted.clip(low, high)
        is_saturated = given != wanted
        applied[h, is_saturated] = 0.0
        applied[h, is_saturated, -1] = given[is_saturated]
        shares[h, is_saturated] = _SATURATED_SHARE
        mean = at_step(linearisation.system.dynamics, h) @ np.append(mean, given)
    return applied, shares


def _gain_derivatives(system: StateSpace, d_system: StateSpace, solution: RiccatiSolution) -> Array:
    """dK, as steps × parameters × inputs × columns."""
    horizon, du, size = solution.gains.shape
    directions = Directions(np.moveaxis(d_system.dynamics, 0, 2).copy())
    d_gains = np.zeros((horizon, len(d_system.dynamics), du, size))
    for h, d_gradient in gradient_derivatives(system.dynamics, solution, directions):
        root = solution.roots[h]
        d_gains[h] = times_left(-root @ root.T, d_gradient).swapaxes(0, 1)
    return d_gains


def _costs_to_go(loop: _Loop) -> Array:
    """Λₕ = Eᵀ M E + Fᵀ Λₕ₊₁ F: what d at step h adds to the sum, if nothing drives it."""
    horizon, size, _ = loop.transitions.shape
    costs = np.zeros((horizon + 1, size, size))
    costs[:-1] = transposed(loop.input_responses) @ loop.input_blocks @ loop.input_responses
    for h in reversed(range(horizon)):
        costs[h] += loop.transitions[h].T @ costs[h + 1] @ loop.transitions[h]
        # The constant entry of s has no derivative, and its cost would only grow.
        costs[h, -1] = 0.0
        costs[h, :, -1] = 0.0
    return costs


def _update_derivatives(
    system: StateSpace, d_system: StateSpace, kalman: KalmanGains
) -> Iterator[Array]:
    """At each step, the derivative [−L dC | dL] of x̂ = s + L (y − C s), as a matrix on ξ."""
    count, _, dy, size = d_system.sensor.shape
    d_covariance = np.zeros((count, size, size))
    d_gain = np.zeros((count, size, dy))
    for h, gain in enumerate(kalman.gains):
        dynamics, sensor = system.at(h)
        d_dynamics, d_sensor = d_system.at(h)
        covariance = kalman.covariances[h]
        d_reading = gain @ d_sensor  # L dC
        if covariance.any() and kalman.innovation_precisions[h].any():
            transition = dynamics[:, :size]
            d_transition = d_dynamics[:, :, :size]
            uncorrected = np.eye(size) - gain @ sensor
            updated = uncorrected @ covariance
            d_cross = (uncorrected @ d_covariance - d_reading @ covariance) @ sensor.T
            d_cross += updated @ transposed(d_sensor)
            d_gain = d_cross @ kalman.innovation_precisions[h]

            onward = transition @ uncorrected
            forcing = (d_transition - transition @ d_reading) @ (transition @ updated).T
            d_covariance = onward @ d_covariance @ onward.T + forcing + transposed(forcing)
        yield np.concatenate([-d_reading, d_gain], axis=2)


def _inner_products(left: Array, right: Array) -> Array:
    """tr(leftᵢᵀ rightⱼ), for each pair of parameters i and j."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
