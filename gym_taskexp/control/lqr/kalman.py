"""The Kalman filter of a linear plant, and what a wrong θ costs a controller that uses one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.coordinates import Frame
from gym_taskexp.control.lqr.linearisation import Plant
from gym_taskexp.control.lqr.riccati import Solution
from gym_taskexp.models.base import Model

# An exact sensor is given this share of the largest doubt about what it reads, to stay invertible.
_FLOOR = 1e-10
# An input at its bound feels no error in θ. Another θ might free it, so this share still counts.
_PINNED = 0.1


class Filter(NamedTuple):
    """For each step: the gain L, the covariance P before the reading, and its error's Σ and Σ⁻¹."""

    gains: Array
    covariances: Array
    errors: Array
    precisions: Array


def kalman(plant: Plant, frame: Frame, model: Model, is_state_measured: bool) -> Filter:
    horizon, (dy, size) = len(frame.weights), plant.sensor.shape
    move, sensor, doubt = plant.dynamics[:, :size], plant.sensor, frame.start_covariance
    noise = np.diag(np.pad(model.noise_var, (0, size - len(model.noise_var))))
    sensor_var, eye, most = model.sensor_var + np.zeros(dy), np.eye(size), np.zeros(size)
    found = Filter(
        *(np.zeros((horizon, *s)) for s in ((size, dy), (size, size), (dy, dy), (dy, dy)))
    )
    if is_state_measured:  # the readings stand, even where the model expects no noise
        found.gains[:] = np.eye(size, dy)
        found.errors[0], found.errors[1:] = doubt[:dy, :dy], noise[:dy, :dy]
        return found
    for h in range(horizon if doubt.any() or noise.any() else 0):
        most = np.maximum(most, doubt.diagonal())
        variance = np.maximum(sensor_var, _FLOOR * sensor**2 @ most)
        pull = doubt @ sensor.T
        error = sensor @ pull + np.diag(variance)
        if not np.isfinite(error).all():
            found.gains[:] = np.nan
            break
        precision = np.linalg.inv(error + np.diag(variance == 0))
        gain = pull @ precision
        found.gains[h], found.covariances[h] = gain, doubt
        found.errors[h], found.precisions[h] = error, precision
        onward, pushed = move @ (eye - gain @ sensor), move @ gain
        doubt = onward @ doubt @ onward.T + (pushed * variance) @ pushed.T + noise
    return found


def curvature_in_parameters(
    plant: Plant, slopes: Plant, frame: Frame, solution: Solution, seen: Filter, bounds: Array
) -> Array:
    """𝓗 = 2 Σₕ E[δuₕᵀ Mₕ δuₕ], where δu is the input's derivative in θ with the readings held.

    Any controller's excess is Σ E‖u − K x̂‖² in the norm M, with the true gains and filter. With s
    the predicted state and e the innovation, ξ = [s, e] drives d, the derivative of s:
    δu = E d + Y ξ and d' = F d + G ξ. A backward pass prices d, so only E[d sᵀ] is carried forward.
    An input that the mean path takes beyond `bounds` (2 × du) is held there.
    """
    (dy, size), count = plant.sensor.shape, len(slopes.sensor)
    horizon, eye, move = len(solution.gains), np.eye(size), plant.dynamics[:, :size]
    applied, shares = _clipped(plant, frame, solution.gains, bounds)
    d_gains, prices, weights = _backward(plant, slopes, frame, solution, seen, shares)
    d_doubt, cross = np.zeros((2, count, size, size))
    moment, total = np.zeros((size + dy, size + dy)), np.zeros((count, count))
    moment[:size, :size] = np.outer(frame.start_mean, frame.start_mean)
    policy, update = np.eye(plant.dynamics.shape[1], size), np.eye(size, size + dy)
    d_update = np.zeros((count, size, size + dy))
    for h in range(horizon):
        gain, doubt, feedback = seen.gains[h], seen.covariances[h], shares[h] * solution.gains[h]
        policy[size:], update[:, size:], moment[size:, size:] = applied[h], gain, seen.errors[h]
        kept = eye - gain @ plant.sensor
        d_update[:, :, :size] = -gain @ slopes.sensor
        if doubt.any():
            d_update[:, :, size:], d_doubt = _filter_slopes(plant, slopes, seen, h, d_doubt)
        acting = policy @ update
        on_input = feedback @ d_update + d_gains[h] @ update  # Y
        on_state = move @ d_update + slopes.dynamics @ acting  # G
        onward = move @ kept  # F
        priced_input, priced_state = weights[h] @ on_input, prices[h + 1] @ on_state
        driven = on_state @ moment
        total += _inner(priced_input, on_input @ moment) + _inner(priced_state, driven)
        mixed = (feedback @ kept).T @ priced_input + onward.T @ priced_state
        total += 2 * _inner(mixed[:, :, :size], cross)
        closed = plant.dynamics @ acting
        driven[:, :, :size] += onward @ cross
        cross = driven @ closed.T
        moment[:size, :size] = closed @ moment @ closed.T
    return total + total.T


def _clipped(plant: Plant, frame: Frame, gains: Array, bounds: Array) -> tuple[Array, Array]:
    """The gains with each pinned input made a constant, and the share of each input that counts."""
    applied, shares, mean = gains.copy(), np.ones((*gains.shape[:2], 1)), frame.start_mean
    for h in range(len(gains) if np.isfinite(bounds).any() else 0):
        wanted = gains[h] @ mean
        given = wanted.clip(*bounds)
        pinned = given != wanted
        applied[h, pinned], shares[h, pinned] = 0.0, _PINNED
        applied[h, pinned, -1] = given[pinned]
        mean = plant.dynamics @ np.append(mean, given)
    return applied, shares


def _backward(
    plant: Plant, slopes: Plant, frame: Frame, solution: Solution, seen: Filter, shares: Array
) -> tuple[Array, Array, Array]:
    """For each step: the gains' derivatives, the price of d, and M."""
    dynamics, (horizon, du, size) = plant.dynamics, solution.gains.shape
    d_gains = np.empty((horizon, len(slopes.sensor), du, size))
    prices, weights = np.zeros((horizon + 1, size, size)), np.empty((horizon, du, du))
    d_value, policy = np.zeros((len(slopes.sensor), size, size)), np.eye(size + du, size)
    push = dynamics[:, size:]
    for h in reversed(range(horizon)):
        policy[size:], ahead, root = solution.gains[h], solution.values[h + 1], solution.roots[h]
        closed = dynamics @ policy
        onward = ahead @ closed
        inner = d_value @ closed + ahead @ (slopes.dynamics @ policy)
        outer = slopes.dynamics.swapaxes(1, 2) @ onward
        d_gains[h] = -shares[h] * root @ root.T @ (push.T @ inner + outer[:, size:])
        d_value = closed.T @ inner + policy.T @ outer
        weights[h] = frame.weights[h, size:, size:] + push.T @ ahead @ push
        kept = np.eye(size) - seen.gains[h] @ plant.sensor
        felt, lasting = shares[h] * solution.gains[h] @ kept, dynamics[:, :size] @ kept
        prices[h] = felt.T @ weights[h] @ felt + lasting.T @ prices[h + 1] @ lasting
        # The constant entry of s has no derivative, and its price would only grow.
        prices[h, -1] = prices[h, :, -1] = 0.0
    return d_gains, prices, weights


def _filter_slopes(
    plant: Plant, slopes: Plant, seen: Filter, h: int, d_doubt: Array
) -> tuple[Array, Array]:
    """The derivatives of this step's L and of the next step's P, from that of this step's P."""
    gain, doubt, size = seen.gains[h], seen.covariances[h], len(plant.dynamics)
    kept, move = np.eye(size) - gain @ plant.sensor, plant.dynamics[:, :size]
    after, misread = kept @ doubt, gain @ slopes.sensor
    d_pull = (kept @ d_doubt - misread @ doubt) @ plant.sensor.T
    d_gain = (d_pull + after @ slopes.sensor.swapaxes(1, 2)) @ seen.precisions[h]
    half = (slopes.dynamics[:, :, :size] - move @ misread) @ (after.T @ move.T)
    onward = move @ kept
    return d_gain, onward @ d_doubt @ onward.T + half + half.swapaxes(1, 2)


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, ((1, 2), (1, 2))) if len(left) else np.zeros((0, 0))
