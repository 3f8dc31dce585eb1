"""Finds out whether a task's features are affine in the state and the input."""

from __future__ import annotations

import functools

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure.probes import (
    OUT_OF_RANGE,
    far_steps,
    fits_affine,
    grows_like_polynomial,
    probe_clouds,
    with_one,
)
from gym_taskexp.control.structure.scales import resting_point
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem


@functools.lru_cache(maxsize=8)
def affine_features(task: ControlProblem) -> Array | None:
    """T with φ = T z at every probe, or None if the features are not affine."""
    centre = resting_point(task)
    try:
        with np.errstate(all="ignore"):
            if not grows_like_polynomial(task.batch_features, centre, degree=1):
                return None
            origin = np.zeros((len(centre), 1))
            values, slopes = jacobian(task.batch_features, origin, far_steps(centre))
            feature_map = np.insert(slopes[0], task.state_dim, values[:, 0], axis=1)
            for cloud in probe_clouds(centre, np.ones(len(centre))):
                if not fits_features(task, feature_map, cloud).all():
                    return None
    except OUT_OF_RANGE:
        return None
    return feature_map


def fits_features(task: ControlProblem, feature_map: Array, points: Array) -> Array:
    """For each column [x, u], whether φ = T z there."""
    features = task.batch_features(points)
    return fits_affine(feature_map, with_one(points, task.state_dim), features, least_term=1.0)
