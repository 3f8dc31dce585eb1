"""Tail chances and quantiles of mixtures of normal distributions, entry by entry."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gym_taskexp.checks import Array

_REACH = 9.0  # standard deviations, beyond which a normal has no mass to speak of
_TOLERANCE = 1e-12  # of a mixture's range


class NormalMixture(NamedTuple):
    """For each entry of an array, a mixture of equally likely normals.

    The first axis counts the components. A component whose deviation is 0 is a point mass.
    """

    means: Array
    deviations: Array

    def negated(self) -> NormalMixture:
        return NormalMixture(-self.means, self.deviations)

    def chance_above(self, value: Array | float) -> Array:
        with np.errstate(all="ignore"):
            normal_tails = ndtr((self.means - value) / self.deviations)
        tails = np.where(self.deviations > 0, normal_tails, self.means > value)
        return np.asarray(tails.mean(axis=0))

    def upper_quantile(self, tail: float) -> Array:
        """The least value above which the chance is at most `tail`."""
        from scipy.optimize.elementwise import find_root  # slow to import, and seldom needed

        means = self.means.reshape(len(self.means), -1)
        deviations = self.deviations.reshape(means.shape)
        lowest = (means - _REACH * deviations).min(axis=0)
        highest = (means + _REACH * deviations).max(axis=0)

        def value_at(position: Array, entries: Array) -> Array:
            """Positions run from 0 to 1, so that one tolerance serves all entries."""
            return np.asarray((1 - position) * lowest[entries] + position * highest[entries])

        def excess(position: Array, entries: Array) -> Array:
            mixture = NormalMixture(means[:, entries], deviations[:, entries])
            return mixture.chance_above(value_at(position, entries)) - tail

        entries = np.arange(len(lowest))
        root = find_root(excess, (0.0, 1.0), args=(entries,), tolerances={"xatol": _TOLERANCE})
        # The chance jumps at a point mass, which only the bracket's upper end is sure to include.
        position = np.where(root.f_x <= 0, root.x, root.bracket[1])
        is_at_lowest = excess(np.zeros(len(entries)), entries) <= 0
        position[is_at_lowest] = 0.0
        return value_at(position, entries).reshape(self.means.shape[1:])
