"""Derivatives of a sampled cost, by wide differences on common random numbers.

A law may jump, as the car's does. Gradients along a rollout miss the jumps; differences do not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array

# Differences raise the cost by a share in this range: the least that stands clear of the
# sampling noise, since wider ones are biased by the cubic term.
_RISE = (1e-4, 6e-3)
_ACCURACY = 0.025


class Surface(NamedTuple):
    """J(centre + axes t) ≈ J(centre) + slope·t + ½ tᵀ curvature t, in rollouts' mean cost."""

    axes: Array
    slope: Array
    curvature: Array
    wanted_curvature: float
    roughness: float  # one rollout's error in the curvature, as a share of it
    middle: Array  # each rollout's cost at the centre

    def enough(self, most: int) -> int:
        """How many rollouts, up to `most`, the next fit of this cost needs."""
        return min(most, max(64, round((self.roughness / _ACCURACY) ** 2)))

    def level_axes(self) -> Array:
        """Principal axes, resized (at most twofold) toward the wanted curvature."""
        values, vectors = np.linalg.eigh(self.curvature)
        return self.axes @ vectors / np.sqrt(np.clip(values / self.wanted_curvature, 1 / 4, 4))

    def inverse_curvature(self) -> Array:
        """The inverse, in which noise cannot make a direction look flat or negative."""
        values, vectors = np.linalg.eigh(self.curvature)
        floor = 0.25 * min(self.wanted_curvature, float(np.abs(values).mean())) + 1e-300
        return vectors / np.maximum(np.abs(values), floor) @ vectors.T


def fit_surface(costs_at: Callable[[Array], Array], centre: Array, axes: Array) -> Surface | None:
    """The quadratic through ± each axis and ± each pair of axes; None if a rollout diverges."""
    eye = np.eye(axes.shape[1])
    pairs = list(itertools.combinations(range(len(eye)), 2))
    half = np.array([*eye, *((eye[i] + eye[j]) / np.sqrt(2) for i, j in pairs)])
    costs = costs_at(centre + np.vstack([0 * eye[0], half, -half]) @ axes.T)
    if not np.isfinite(costs).all():
        return None
    above, below = costs[1:].reshape(2, len(half), -1)
    each_bend = above + below - 2 * costs[0]
    bends = each_bend.mean(axis=1)
    curvature = np.diag(bends[: len(eye)])
    for (i, j), bend in zip(pairs, bends[len(eye) :], strict=True):
        curvature[i, j] = curvature[j, i] = bend - (bends[i] + bends[j]) / 2
    slope = np.linalg.lstsq(half, (above - below).mean(axis=1) / 2)[0]
    roughness = min(each_bend.std(axis=1).mean() / (np.abs(bends).mean() + 1e-300), 1e3)
    rise = np.clip(_RISE[1] * (roughness / 4) ** 2, *_RISE)
    wanted = float(2 * rise * abs(costs[0].mean())) + 1e-300
    return Surface(axes, slope, curvature, wanted, roughness, costs[0])
