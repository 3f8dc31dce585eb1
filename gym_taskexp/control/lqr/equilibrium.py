"""Where to linearise a model: at the equilibrium of least cost, within the inputs' bounds."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.jacobians import SMALL_STEP, Motion, tangents
from gym_taskexp.control.structure import Quadratic
from gym_taskexp.problem import ControlProblem

# Drift is charged for, lightly and then heavily, so a model with no equilibrium has an answer too.
_PENALTIES = (3.0, 100.0)
_PULL = 1e-6  # toward the start, for a state that neither the cost nor the dynamics hold


class Equilibrium:
    """`point` is [x, u] for θ, or NaN. The search works in units of `motion.sizes`."""

    def __init__(self, task: ControlProblem, cost: Quadratic, theta: Array, motion: Motion) -> None:
        self._task, self._centre, self._sizes = task, cost.centre, motion.sizes
        dx, sizes = task.state_dim, motion.sizes
        mean = np.delete(cost.weights.mean(axis=0), dx, axis=0) * sizes[:, None]
        square, slope = np.delete(mean, dx, axis=1) * sizes, mean[:, dx]
        values, vectors = np.linalg.eigh(square)
        floored = np.maximum(values, _PULL * values[-1])
        self._root = (vectors * np.sqrt(floored / values[-1])).T
        self._goal = -vectors @ (vectors.T @ slope / floored)
        self._box = [
            (np.append(np.full(dx, far), side) - cost.centre) / sizes
            for far, side in ((-np.inf, task.limits.low), (np.inf, task.limits.high))
        ]
        met = (motion.cheapest - cost.centre) / sizes
        costly = vectors[:, values > _PULL * values[-1]]
        self.point = np.full(len(sizes), np.nan)
        for first in (met + costly @ (costly.T @ (self._goal - met)), met, met + 0.1):
            self._at = np.clip(first, *self._box)
            drift = self._drift(self._at, theta)
            if np.isfinite(drift).all():
                lengths = np.linalg.norm(drift[:, :-1], axis=1)
                # A state that costs nothing and moves nothing may run on, as a motor's angle does.
                is_idle = np.abs(drift[:, :dx]).max(axis=0) < 1e-9
                is_held = ~(is_idle & np.isnan(cost.reach[:dx])) & (lengths > 1e-12)
                self._rows = (is_held / np.maximum(lengths, 1e-12))[:, None]
                for penalty in _PENALTIES:
                    self._at = self._solve(theta, penalty)
                self.point = self._centre + sizes * self._at
                return

    def moved(self, theta: Array) -> Array:
        """The point for a θ nearby."""
        return self._centre + self._sizes * self._solve(theta, _PENALTIES[-1])

    def _drift(self, at: Array, theta: Array) -> Array:
        """[slopes, value] of x' − x."""
        task, sizes, point = self._task, self._sizes, self._centre + self._sizes * at
        dx, du = task.state_dim, task.input_dim
        rows = tangents(task, point[None], theta.reshape(1, -1), SMALL_STEP * sizes)[0, :dx]
        pushes = rows[:, -du:] + rows[:, dx : -du - 1].reshape(dx, -1, du).sum(axis=1)
        slopes = np.hstack([rows[:, :dx] - np.eye(dx), pushes]) * sizes
        return np.column_stack([slopes, rows[:, -du - 1] - point[:dx]]) / sizes[:dx, None]

    def _solve(self, theta: Array, penalty: float) -> Array:
        from scipy.optimize import least_squares

        slopes: list[Array] = []

        def residuals(at: Array) -> Array:
            with np.errstate(all="ignore"):
                drift = penalty * self._rows * self._drift(at, theta)
                slopes[:] = [np.vstack([self._root, drift[:, :-1]])]
                # A point with a value and no slope is as useless as one with neither.
                return np.append(self._root @ (at - self._goal), drift[:, -1] + 0 * drift.sum())

        def shifted(move: Array) -> Array:
            return residuals(origin + move)

        # The solver's first step is as long as its first point, so that is made to be about 1.
        origin = self._at - 1 / np.sqrt(len(self._at))
        inside = np.clip(self._at, self._box[0] + 1e-8, self._box[1] - 1e-8)
        if not np.isfinite(residuals(inside)).all():
            return self._at
        box = self._box[0] - origin, self._box[1] - origin
        limits = {"ftol": 1e-13, "xtol": 1e-9, "gtol": None, "max_nfev": 60}
        return (
            origin + least_squares(shifted, inside - origin, lambda _: slopes[0], box, **limits).x
        )
