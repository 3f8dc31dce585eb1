"""Reads affine and quadratic structure off plain functions, by evaluating them.

Matrices here act on z = [x, 1, u], or on z measured from a centre [x̄, ū]. The user's units are
unknown, so no probe has a fixed length: a polynomial's leading terms are read from so far away that
its offsets vanish, and the result is then checked at every scale.

Probes can miss a narrow zone. Before a result rests on what they found, check it where the
controller goes, with `evaluation.structure_check`.
"""

from gym_taskexp.control.structure.cost import QuadraticCost, quadratic_cost, weights_at
from gym_taskexp.control.structure.features import (
    affine_features,
    feature_maps,
    fits_features,
    usual_feature_maps,
)
from gym_taskexp.control.structure.probes import extreme_rows, fits_affine, recentred, with_one
from gym_taskexp.control.structure.scales import (
    extreme_setting,
    resting_point,
    start_moment,
    typical_inputs,
)
from gym_taskexp.control.structure.stages import (
    Stages,
    cost_stages,
    costs_at,
    features_at,
    model_schedule,
)

__all__ = [
    "QuadraticCost",
    "Stages",
    "affine_features",
    "cost_stages",
    "costs_at",
    "extreme_rows",
    "extreme_setting",
    "feature_maps",
    "features_at",
    "fits_affine",
    "fits_features",
    "model_schedule",
    "quadratic_cost",
    "recentred",
    "resting_point",
    "start_moment",
    "typical_inputs",
    "usual_feature_maps",
    "weights_at",
    "with_one",
]
