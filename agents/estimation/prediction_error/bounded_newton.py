"""Newton's step within a box:

    minimise   gᵀ s + ½ sᵀ H s      subject to   low ≤ s ≤ high

With H = L Lᵀ and the unbounded step s* = −H⁻¹ g, that is the least-squares problem ‖Lᵀ (s − s*)‖².
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import covariance_root, diagonal, unit_diagonal

_DAMPING = 1e-12


def bounded_newton_step(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """`hessian` must be positive definite. An entry with no room between its bounds stays at 0."""
    has_room = low < high
    # At unit diagonal, the variables' units do not affect the accuracy.
    unit_hessian, scale = unit_diagonal(hessian[has_room][:, has_room])
    diagonal(unit_hessian)[...] = 1 + _DAMPING
    scaled = _solve(
        unit_hessian, gradient[has_room] / scale, low[has_room] * scale, high[has_room] * scale
    )
    step = np.zeros(len(gradient))
    step[has_room] = scaled / scale
    return step


def _solve(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    newton = np.linalg.solve(hessian, -gradient)
    is_below = newton < low
    is_above = newton > high
    is_free = ~(is_below | is_above)
    if is_free.all() or not np.isfinite(newton).all():
        return newton

    # The bounds that Newton's step crosses are usually the active ones. Trying those first spares
    # most calls of `lsq_linear`, whose overhead would make a small fit a fifth slower.
    step = newton.clip(low, high)
    slope = gradient + hessian @ step
    step[is_free] -= np.linalg.solve(hessian[is_free][:, is_free], slope[is_free])
    slope = gradient + hessian @ step
    is_feasible = ((low <= step) & (step <= high)).all()
    if is_feasible and (slope[is_below] >= 0).all() and (slope[is_above] <= 0).all():
        return step

    from scipy.optimize import lsq_linear  # slow to import, and only a fit needs it

    design = covariance_root(hessian).T
    return np.asarray(lsq_linear(design, design @ newton, (low, high), method="bvls").x)
