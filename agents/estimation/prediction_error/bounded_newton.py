"""Newton's step within a box:

    minimise   gᵀ s + ½ sᵀ H s      subject to   low ≤ s ≤ high

With H = L Lᵀ and the unbounded step s* = −H⁻¹ g, that is the least-squares problem ‖Lᵀ (s − s*)‖².
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.numerics.linalg import covariance_root, diagonal, unit_diagonal

_DAMPING = 1e-12
_GUESSES = 3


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
    if ((low <= newton) & (newton <= high)).all() or not np.isfinite(newton).all():
        return newton
    step = _by_guessing_active_bounds(hessian, gradient, low, high, newton)
    if step is not None:
        return step

    from scipy.optimize import lsq_linear  # slow to import, and seldom needed

    design = covariance_root(hessian).T
    return np.asarray(lsq_linear(design, design @ newton, (low, high), method="bvls").x)


def _by_guessing_active_bounds(
    hessian: Array, gradient: Array, low: Array, high: Array, newton: Array
) -> Array | None:
    """Hold the bounds that the last try crossed or pushed against. None if that does not settle.

    It mostly does. Calling `lsq_linear` every time would make a small fit a fifth slower.
    """
    aim = newton
    for _ in range(_GUESSES):
        step = aim.clip(low, high)
        is_free = step == aim
        slope = gradient + hessian @ step
        step[is_free] -= np.linalg.solve(hessian[is_free][:, is_free], slope[is_free])
        aim = np.where(is_free, step, step - (gradient + hessian @ step))
        is_optimal = (aim.clip(low, high) == step).all()
        if is_optimal:
            return step
    return None
