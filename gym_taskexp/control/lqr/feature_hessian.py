"""LQR's Hessian in the entries of `A`, for a regression. It ignores the inputs' bounds.

    𝓗 = 2 Σₕ DKₕᵀ (Mₕ ⊗ Sₕ) DKₕ

DKₕ is the Jacobian of the gains, Mₕ the Riccati step's input block, and Sₕ = E[s sᵀ]. If T is the
same at every step, 𝓗 is taken in the entries of D = A T, which may be far fewer, and then mapped to
those of `A`.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.by_features import FeatureLinearisation
from gym_taskexp.control.linear.closed_loop import second_moments
from gym_taskexp.control.lqr.riccati_derivative import (
    Entries,
    gradient_derivatives,
    gradient_derivatives_by_sums,
    prefers_sums,
    times_left,
    times_right,
)
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import transposed
from gym_taskexp.numerics.riccati import RiccatiSolution

_NUMBERS_AT_ONCE = 1_000_000


def feature_hessian(
    linearisation: FeatureLinearisation, solution: RiccatiSolution, model: Model, rows: int
) -> Array:
    """The diagonal blocks of 𝓗, each over `rows` rows of `A`."""
    task = linearisation.task
    dynamics = linearisation.system.dynamics
    _, size, width = dynamics.shape
    start_moment = linearisation.coordinates.start_moment
    moments = second_moments(dynamics, solution.gains, start_moment, model.noise_var)
    state_moments = np.array([moment[:size, :size] for moment in moments])

    maps = linearisation.feature_maps
    to_features = np.eye(task.feature_dim)
    if len(maps) == 1:
        to_features = maps[0]
        maps = np.eye(width)[None]

    by_sums = prefers_sums(dynamics, task.horizon)
    numbers_a_block = rows * maps[0].size * (task.input_dim if by_sums else width)
    at_once = max(1, _NUMBERS_AT_ONCE // numbers_a_block)
    groups = np.arange(task.state_dim).reshape(-1, rows)
    blocks = [
        _blocks(dynamics, maps, solution, state_moments, groups[first : first + at_once], by_sums)
        for first in range(0, len(groups), at_once)
    ]
    to_entries_of_a = np.kron(np.eye(rows), to_features)
    return to_entries_of_a @ np.concatenate(blocks) @ to_entries_of_a.T


def _blocks(
    dynamics: Array,
    maps: Array,
    solution: RiccatiSolution,
    state_moments: Array,
    groups: Array,
    by_sums: bool,
) -> Array:
    """With D = E `maps`, a block for the entries of E in each of `groups` (blocks × rows)."""
    entries = groups.shape[1] * maps.shape[1]

    def by_block(stack: Array) -> Array:
        return stack.swapaxes(0, 1).reshape(len(groups), entries, -1)

    differentiate = gradient_derivatives_by_sums if by_sums else gradient_derivatives
    half = np.zeros((len(groups), entries, entries))
    for h, d_gradient in differentiate(dynamics, solution, Entries(groups.ravel(), maps)):
        whitened = times_left(solution.roots[h].T, d_gradient)  # as dKᵀ M dK = Gᵀ L Lᵀ G
        weighted = times_right(whitened, state_moments[h])
        half += by_block(weighted) @ transposed(by_block(whitened))
    return half + transposed(half)
