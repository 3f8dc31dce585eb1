"""Reads affine and quadratic structure off plain functions, by evaluating them.

Matrices here act on z = [x, 1, u], or on z measured from a centre [x̄, ū]. The user's units are
unknown, so no probe has a fixed length: a polynomial's leading terms are read from so far away that
its offsets vanish, and the result is then checked at every scale.

Probes can miss a narrow zone. Before a result rests on what they found, check it where the
controller goes, with `evaluation.structure_check`.
"""

from gym_taskexp.control.structure.cost import QuadraticCost, quadratic_cost
from gym_taskexp.control.structure.features import affine_features, fits_features
from gym_taskexp.control.structure.probes import fits_affine, recentred, with_one
from gym_taskexp.control.structure.scales import (
    extreme_setting,
    resting_point,
    start_moment,
    typical_inputs,
)

__all__ = [
    "QuadraticCost",
    "affine_features",
    "extreme_setting",
    "fits_affine",
    "fits_features",
    "quadratic_cost",
    "recentred",
    "resting_point",
    "start_moment",
    "typical_inputs",
    "with_one",
]
