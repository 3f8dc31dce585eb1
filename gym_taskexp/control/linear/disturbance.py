"""The model of a constant disturbance, by which a controller removes steady errors.

    x' = f(x, u) + G b,   b' = b + w

The *loads* b are a random walk, with one entry for each sensor. A filter that estimates them
settles only where it predicts its readings, whatever really made the model wrong. They all act on
the state: a load on a sensor would leave the state, which the cost reads, estimated wrongly.

G is scaled so that a load of 1 leaves an innovation of one standard deviation in the filter without
loads. Then a variance of 1 at the start, and of 1 / N² a step, learns a load in about N steps.

Matrices act on the full state, and `sizes` says how far each of [full state, u] moves.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import covariance_root
from gym_taskexp.problem import ControlProblem

_FEWEST_LEARNING_STEPS = 5
# How much less readily a load is put on a lone state than where the inputs act.
_STATE_SHARE = 1e-2
_FAINT = 1e-5  # an effect that is this share of the largest is taken as none
_INPUT_TIE_BREAK = 1e-4


def learning_steps(task: ControlProblem) -> int:
    """N, which is short enough for a load to be gone well within an episode."""
    return max(_FEWEST_LEARNING_STEPS, task.horizon // 10)


def load_directions(
    task: ControlProblem,
    slopes: Array,
    sensor: Array,
    filter_gain: Array,
    innovation_std: Array,
    sizes: Array,
) -> Array:
    """G (full state × sensors), from [A | B], C, and the gain L of the filter without loads.

    A load acts as the inputs do, as far as that can explain the readings. This suits a wrong gain.
    """
    dx = task.state_dim
    size = len(slopes)
    candidates = np.zeros((size, task.input_dim + dx))
    held_inputs = slopes[:dx, dx:].reshape(dx, -1, task.input_dim).sum(axis=1)
    candidates[:dx] = np.hstack([held_inputs * sizes[size:], np.diag(sizes[:dx])])
    ranges = np.abs(sensor) @ sizes[:size]
    ranges = np.where(ranges > 0, ranges, np.inf)

    # What each candidate leaves in the innovations, as a share of each sensor's range.
    onward = slopes[:, :size] @ (np.eye(size) - filter_gain @ sensor)
    errors = np.zeros_like(candidates)
    energies = np.zeros(candidates.shape[1])
    for _ in range(max(learning_steps(task), dx)):
        errors = onward @ errors + candidates
        effects = sensor @ errors / ranges[:, None]
        energies += np.square(effects).sum(axis=0)
    if not 0 < energies.max() < np.inf:
        return np.zeros((size, len(sensor)))

    shares = np.append(np.ones(task.input_dim), np.full(dx, _STATE_SHARE))
    shares /= np.sqrt(np.maximum(energies, _FAINT**2 * energies.max()))
    mixtures = np.linalg.pinv(effects * shares, _FAINT)
    return np.asarray(candidates * shares @ mixtures * (innovation_std / ranges))


def steady_shifts(slopes: Array, directions: Array, curvature: Array, sizes: Array) -> Array:
    """For each load of 1, the lasting change in [full state, u] that best hides it from the cost.

        minimise δᵀ W δ   subject to   δx = A δx + B δu + G

    W is the cost's `curvature`, less what it charges for the inputs alone. A cost that is counted
    from these shifts does not trade the error that a load leaves against the input that removes it.
    """
    size, width = slopes.shape
    drift = (slopes - np.eye(size, width)) * sizes / sizes[:size, None]
    forcing = directions / sizes[:size, None]
    is_constant = ~(np.abs(drift) > 1e-12).any(axis=1)  # such a state is not ours to shift
    drift[is_constant] = np.eye(size, width)[is_constant]
    forcing[is_constant] = 0.0
    solver = np.linalg.pinv(drift, 1e-12)
    at_rest = -solver @ forcing
    freedom = np.eye(width) - solver @ drift

    weights = curvature * np.outer(sizes, sizes)
    weights[size:, size:] = (
        weights[size:, :size] @ np.linalg.pinv(weights[:size, :size], 1e-12) @ weights[:size, size:]
    )
    root = covariance_root(weights).T
    root /= np.abs(root).max() or 1.0
    residuals = np.vstack([root, _INPUT_TIE_BREAK * np.eye(width)[size:]])
    moves = np.linalg.pinv(residuals @ freedom, 1e-10) @ residuals @ at_rest
    return np.asarray(sizes[:, None] * (at_rest - freedom @ moves))
