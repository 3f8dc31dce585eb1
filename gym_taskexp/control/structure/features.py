"""Finds out whether a task's features are affine in the state and the input."""

from __future__ import annotations

import functools

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.structure.probes import (
    OUT_OF_RANGE,
    extreme_rows,
    far_steps,
    fits_affine,
    grows_like_polynomial,
    probe_clouds,
    with_one,
)
from gym_taskexp.control.structure.scales import resting_point
from gym_taskexp.control.structure.stages import features_at, model_schedule
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem


def affine_features(task: ControlProblem) -> Array | None:
    """T with φ = T z, or None if the features are not affine, or T changes with the step."""
    maps = usual_feature_maps(task)
    return maps[0] if maps is not None and len(maps) == 1 else None


@functools.lru_cache(maxsize=8)
def usual_feature_maps(task: ControlProblem) -> Array | None:
    """T at each row of the usual `model_schedule`, or None if the features are not affine."""
    signals = model_schedule(task, task.course, 0, task.horizon)
    return feature_maps(task, signals) if _are_affine(task, extreme_rows(signals)) else None


def _are_affine(task: ControlProblem, table: Array) -> bool:
    """Whether φ = T z at every probe, under each row of signals in `table`."""
    centre = resting_point(task)
    clouds = probe_clouds(centre, np.ones(len(centre)))
    try:
        with np.errstate(all="ignore"):
            for signals in table:
                features = functools.partial(features_at, task, signals=signals[None])
                if not grows_like_polynomial(features, centre, degree=1):
                    return False
                feature_map = feature_maps(task, signals[None])[0]
                if not all(fits_features(task, feature_map, c, signals).all() for c in clouds):
                    return False
    except OUT_OF_RANGE:
        return False
    return True


def feature_maps(task: ControlProblem, signals: Array) -> Array:
    """T at each row of `signals`, supposing that the features are affine."""
    centre = resting_point(task)
    origins = np.zeros((len(centre), len(signals)))
    features = functools.partial(features_at, task, signals=signals)
    values, slopes = jacobian(features, origins, far_steps(centre))
    return np.insert(slopes, task.state_dim, values.T, axis=2)


def fits_features(
    task: ControlProblem, feature_map: Array, points: Array, signals: Array | None = None
) -> Array:
    """For each column [x, u], whether φ = T z there. The signals are by default the first."""
    signals = task.course.at(0) if signals is None else signals
    features = features_at(task, points, signals[None])
    return fits_affine(feature_map, with_one(points, task.state_dim), features, least_term=1.0)
