"""Jacobians by finite differences, of a function that takes one point a column.

The caller chooses the steps, since only it knows how far each variable moves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array


class Linearised(NamedTuple):
    """At each of n points, f (m × n) and its Jacobian (n × m × d)."""

    values: Array
    jacobians: Array


def jacobian(
    function: Callable[[Array], Array], points: Array, steps: Array, central: bool = True
) -> Linearised:
    """Linearise `function`, from d × k to m × k, at `points` (d × n).

    `steps` has one for each variable (d), or for each at each point (d × n). Central differences
    take 2d + 1 values a point, and forward ones d + 1. One call takes them all, so that they share
    an integrator's substeps. Its column j n + k belongs to point k, so whatever else varies from
    point to point can be tiled. Where the function is not finite, neither is the result.
    """
    size, count = points.shape
    variables = np.arange(size)
    steps = np.reshape(steps, (size, -1))
    shifted = np.repeat(points[:, None, :], 1 + (2 if central else 1) * size, axis=1)
    above = 1 + variables
    below = 1 + size + variables if central else np.zeros_like(variables)
    with np.errstate(all="ignore"):
        shifted[variables, above] += steps
        if central:
            shifted[variables, below] -= steps
        # The widths as rounding has left them, which matters beside a large offset.
        widths = shifted[variables, above] - shifted[variables, below]
        values = function(shifted.reshape(size, -1)).reshape(-1, shifted.shape[1], count)
        slopes = (values[:, above] - values[:, below]) / widths
    return Linearised(values[:, 0], slopes.transpose(2, 0, 1))
