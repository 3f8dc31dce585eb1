"""Where to linearise a model: at the equilibrium of least cost, within the inputs' bounds.

    minimise over p = [x, u]   cost(p) + penalty² ‖f(x, u, θ) − x‖²

The cost is its mean over an episode, and the signals rest at theirs. Drift is charged for and not
forbidden, so a model with no equilibrium has an answer too. The search works in *scaled* points,
which are measured from the cost's centre in units of how far each moves.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.jacobians import LOCAL_STEP, local_models
from gym_taskexp.control.linear.step_response import StepResponse
from gym_taskexp.control.structure import QuadraticCost
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course

_PENALTIES = (3.0, 100.0)  # lightly first, and then heavily
# A pull toward the start, for a state that neither the cost nor the dynamics hold.
_LEAST_CURVATURE = 1e-6
_MARGIN = 1e-8  # the solver must start strictly inside its bounds


class Equilibrium:
    """`point` is [x, u] for θ, or NaN if the model has no finite slope at any first guess."""

    def __init__(
        self, task: ControlProblem, cost: QuadraticCost, theta: Array, response: StepResponse
    ) -> None:
        self._task = task
        self._centre = cost.centre
        self._sizes = response.sizes
        mean_signals = task.course.window(0, task.horizon).mean(axis=0, keepdims=True)
        at_rest = Course(task.exogenous_names, mean_signals)
        self._schedule = task.dynamics.schedule_along(at_rest, 0, 1)
        unbounded = np.full(task.state_dim, np.inf)
        self._low = self._scaled(np.append(-unbounded, task.limits.low))
        self._high = self._scaled(np.append(unbounded, task.limits.high))

        # Up to a factor and a constant, the mean cost is ‖root (p − goal)‖².
        curvature, gradient = self._scaled_cost(cost)
        values, vectors = np.linalg.eigh(curvature)
        least = _LEAST_CURVATURE * values[-1]
        floored = np.maximum(values, least)
        self._cost_root = (vectors * np.sqrt(floored / values[-1])).T
        self._goal = -vectors @ (vectors.T @ gradient / floored)

        visited = self._scaled(response.cheapest_point)
        costly = vectors[:, values > least]
        at_goal = visited + costly @ (costly.T @ (self._goal - visited))
        self._solution = np.full(len(self._sizes), np.nan)
        self._drift_weights = np.zeros(task.state_dim)
        for guess in (at_goal, visited, visited + 0.1):
            scaled = np.clip(guess, self._low, self._high)
            drift, slopes = self._drift(scaled, theta)
            if np.isfinite(drift).all() and np.isfinite(slopes).all():
                self._drift_weights = _drift_weights(slopes, cost)
                for penalty in _PENALTIES:
                    scaled = self._solve(scaled, theta, penalty)
                self._solution = scaled
                break
        self.point = self._unscaled(self._solution)

    def point_for(self, theta: Array) -> Array:
        """The point for a θ nearby."""
        return self._unscaled(self._solve(self._solution, theta, _PENALTIES[-1]))

    def _scaled(self, point: Array) -> Array:
        return (point - self._centre) / self._sizes

    def _unscaled(self, scaled: Array) -> Array:
        return self._centre + self._sizes * scaled

    def _scaled_cost(self, cost: QuadraticCost) -> tuple[Array, Array]:
        """Q and q of the mean cost over the steps, pᵀ Q p + 2 qᵀ p."""
        one = self._task.state_dim
        rows = np.delete(cost.weights.mean(axis=0), one, axis=0) * self._sizes[:, None]
        return np.delete(rows, one, axis=1) * self._sizes, rows[:, one]

    def _drift(self, scaled: Array, theta: Array) -> tuple[Array, Array]:
        """x' − x under an input that has long been held, and its Jacobian. Both are scaled."""
        task = self._task
        dx = task.state_dim
        one = task.dynamics.layout.full_state_dim
        point = self._unscaled(scaled)
        steps = LOCAL_STEP * self._sizes
        models = local_models(task, point[None], theta.reshape(1, -1), steps, self._schedule)
        rows = models[0, 0, :dx]
        by_memory = rows[:, dx:one].reshape(dx, -1, task.input_dim).sum(axis=1)
        slopes = np.hstack([rows[:, :dx] - np.eye(dx), rows[:, one + 1 :] + by_memory])
        drift = rows[:, one] - point[:dx]
        return drift / self._sizes[:dx], slopes * self._sizes / self._sizes[:dx, None]

    def _solve(self, guess: Array, theta: Array, penalty: float) -> Array:
        from scipy.optimize import least_squares

        weights = penalty * self._drift_weights
        # The solver's first step is as long as its first point, so that is made to be about 1.
        origin = guess - 1 / np.sqrt(len(guess))
        latest_jacobian = np.zeros(0)

        def residuals(move: Array) -> Array:
            nonlocal latest_jacobian
            scaled = origin + move
            with np.errstate(all="ignore"):
                drift, slopes = self._drift(scaled, theta)
                latest_jacobian = np.vstack([self._cost_root, weights[:, None] * slopes])
                values = np.append(self._cost_root @ (scaled - self._goal), weights * drift)
            # A point with a value and no slope is as useless as one with neither.
            return values if np.isfinite(latest_jacobian).all() else np.full_like(values, np.nan)

        first_move = np.clip(guess, self._low + _MARGIN, self._high - _MARGIN) - origin
        if not np.isfinite(residuals(first_move)).all():
            return guess
        result = least_squares(
            residuals,
            first_move,
            jac=lambda _: latest_jacobian,
            bounds=(self._low - origin, self._high - origin),
            ftol=1e-13,
            xtol=1e-9,
            gtol=None,
            max_nfev=60,
        )
        return np.asarray(origin + result.x)


def _drift_weights(slopes: Array, cost: QuadraticCost) -> Array:
    """The weights that give each state's drift a gradient of length 1, or 0 if it need not rest."""
    dx = len(slopes)
    lengths = np.linalg.norm(slopes, axis=1)
    # A state that costs nothing and moves nothing may run on, as a motor's angle does.
    moves_nothing = np.abs(slopes[:, :dx]).max(axis=0) < 1e-9
    may_run_on = moves_nothing & np.isnan(cost.scales[:dx])
    must_rest = ~may_run_on & (lengths > 1e-12)
    return np.asarray(must_rest / np.maximum(lengths, 1e-12))
