"""A quadratic fitted to a sampled cost, by wide differences on common random numbers.

    J(centre + axes t) ≈ J(centre) + gradient·t + ½ tᵀ curvature t

A law may jump, as the car's does. Gradients along a rollout miss the jumps, and differences do not.
Each fit proposes the axes of the next, so that the differences come to suit the cost's own shape.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array

# From points, one a row, to their rollouts' costs (points × rollouts), all on the same scenarios.
SampledCost = Callable[[Array], Array]

# A difference should raise the cost by a share in this range: the least that stands clear of the
# sampling noise, since wider ones are biased by the cubic term.
_LEAST_RISE = 1e-4
_MOST_RISE = 6e-3
_NOISE_AT_MOST_RISE = 4.0
_MOST_NOISE = 1e3
_CURVATURE_ERROR = 0.025  # the relative error that a fit aims at
_FEWEST_ROLLOUTS = 64
_WIDEST_AXIS = 0.15
# After a fit in which some rollout diverged, the next has axes this many times shorter.
RETREAT = 4


class ResponseSurface(NamedTuple):
    """The fitted quadratic, in the mean cost of the rollouts.

    Attributes:
        axes: The directions that were differenced, one a column.
        gradient: Along the axes.
        curvature: Along the axes.
        target_curvature: The curvature along an axis of the ideal length.
        relative_noise: One rollout's error in the curvature, as a share of it.
        centre_costs: Each rollout's cost at the centre.
    """

    axes: Array
    gradient: Array
    curvature: Array
    target_curvature: float
    relative_noise: float
    centre_costs: Array

    def rollouts_needed(self, most: int) -> int:
        """How many rollouts, up to `most`, the next fit of this cost needs."""
        needed = round((self.relative_noise / _CURVATURE_ERROR) ** 2)
        return min(most, max(_FEWEST_ROLLOUTS, needed))

    def next_axes(self) -> Array:
        """The principal axes, each resized at most twofold toward the target curvature."""
        values, vectors = np.linalg.eigh(self.curvature)
        return self.axes @ vectors / np.sqrt(np.clip(values / self.target_curvature, 1 / 4, 4))

    def inverse_curvature(self) -> Array:
        """The inverse, in which noise cannot make a direction look flat or negative."""
        values, vectors = np.linalg.eigh(self.curvature)
        floor = 0.25 * min(self.target_curvature, float(np.abs(values).mean())) + 1e-300
        return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def fit_response_surface(cost: SampledCost, centre: Array, axes: Array) -> ResponseSurface | None:
    """The quadratic through ± each axis and ± each pair of axes, or None if a rollout diverges."""
    size = axes.shape[1]
    unit = np.eye(size)
    pairs = list(itertools.combinations(range(size), 2))
    directions = np.array([*unit, *((unit[i] + unit[j]) / np.sqrt(2) for i, j in pairs)])
    costs = cost(centre + np.vstack([np.zeros(size), directions, -directions]) @ axes.T)
    if not np.isfinite(costs).all():
        return None
    centre_costs = costs[0]
    above, below = np.split(costs[1:], 2)

    gradient = np.linalg.lstsq(directions, (above - below).mean(axis=1) / 2)[0]
    second_differences = above + below - 2 * centre_costs
    along = second_differences.mean(axis=1)  # the curvature along each direction
    curvature = np.diag(along[:size])
    for (i, j), along_pair in zip(pairs, along[size:], strict=True):
        curvature[i, j] = curvature[j, i] = along_pair - (along[i] + along[j]) / 2

    noise = second_differences.std(axis=1).mean() / (np.abs(along).mean() + 1e-300)
    noise = min(noise, _MOST_NOISE)
    rise = np.clip(_MOST_RISE * (noise / _NOISE_AT_MOST_RISE) ** 2, _LEAST_RISE, _MOST_RISE)
    target = float(2 * rise * abs(centre_costs.mean())) + 1e-300
    return ResponseSurface(axes, gradient, curvature, target, noise, centre_costs)


def shortened(axes: Array, room: Array) -> Array:
    """`axes`, each cut so that no point of a fit moves a variable by more than its `room`."""
    allowed = np.clip(room / np.sqrt(2), 1e-12, _WIDEST_AXIS)
    overshoot = np.max(np.abs(axes) / allowed[:, None], axis=0)
    return axes / np.maximum(overshoot, 1.0)
