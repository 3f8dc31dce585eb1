"""Perturbs the matrix of x' = A φ + w, in coordinates that whiten the features.

There, a unit change to any entry moves the next state by 1 at the features that the controller
meets. So a step can be sized by its effect on the state, whatever the units of φ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.scenarios import Scenarios, draw_scenarios
from gym_taskexp.control.robust_loss import OVERFLOW
from gym_taskexp.control.sensitivity.base import BACK_OFF, Perturbation, RolloutCosts, cost_ceiling
from gym_taskexp.control.step_sizes import state_steps, whitening

# A sampled difference moves each step by about this many standard deviations of the noise. Smaller
# ones drown in it, and larger ones destabilise a lightly damped loop.
_SAMPLED_STEP = 0.3
_SMOOTH_STEP = 1e-5  # of a state's spread
_ROLLOUTS_PER_DIRECTION = 16
_ENTRIES_AT_ONCE = 1024  # more are perturbed some rows at a time, to keep the basis small


class FeaturePerturbation(Perturbation):
    def sampled_gradients(
        self, costs: RolloutCosts, contrasts: Array, rng: np.random.Generator, rollouts: int
    ) -> Array:
        """Perturbs all entries at once, in random directions, so every rollout informs each."""
        task = self.task
        matrix = self.model.matrix
        pilot = self.pilot(rng)
        features = self._features(pilot, rng)
        usual_costs = costs(matrix, pilot)
        if not (np.abs(features).max() < OVERFLOW and np.isfinite(usual_costs).all()):
            return np.full((len(contrasts), matrix.size), np.nan)
        ceiling = cost_ceiling(usual_costs)
        whiten, unwhiten = whitening(features)
        rows_at_once = min(task.state_dim, max(1, _ENTRIES_AT_ONCE // task.feature_dim))
        noise_std = state_steps(self.model.noise_var, matrix @ features, 1e-5)[:, None]
        row_steps = _SAMPLED_STEP * noise_std * np.sqrt(rows_at_once)
        repeats = max(1, round(rollouts / (matrix.size * _ROLLOUTS_PER_DIRECTION)))
        count = max(4, rollouts // (matrix.size * repeats))

        def derivative_along(entries: Array, direction: Array) -> Array:
            whitened_step = np.zeros(task.shape)
            whitened_step.flat[entries] = direction
            step = row_steps * whitened_step @ whiten
            scenarios = draw_scenarios(task, self.model, rng, count)
            for share in BACK_OFF:
                above = costs(matrix + share * step, scenarios)
                below = costs(matrix - share * step, scenarios)
                if max(above.max(), below.max()) <= ceiling:
                    break
            return contrasts @ (above - below).mean(axis=1) / (2 * share)

        group_size = rows_at_once * task.feature_dim
        groups = np.split(np.arange(matrix.size), range(group_size, matrix.size, group_size))
        total = np.zeros((matrix.size, len(contrasts)))
        with np.errstate(all="ignore"):
            for _ in range(repeats):
                for entries in groups:
                    # An orthonormal basis makes the regression on the directions a transpose.
                    basis, _ = np.linalg.qr(rng.standard_normal((len(entries), len(entries))))
                    derivatives = [derivative_along(entries, direction) for direction in basis]
                    total[entries] += basis.T @ np.array(derivatives)
            whitened = total.T.reshape(-1, *task.shape) / repeats
            return (whitened / row_steps @ unwhiten).reshape(-1, matrix.size)

    def smooth_jacobian(
        self, function: Callable[[Array], Array], value: Array, step: float | None = None
    ) -> Array:
        """By forward differences, one whitened entry at a time."""
        matrix = self.model.matrix
        rng = np.random.default_rng(0)
        features = self._features(self.pilot(rng), rng)
        if not np.abs(features).max() < OVERFLOW:
            return np.full((len(value), matrix.size), np.nan)
        whiten, unwhiten = whitening(features)
        row_steps = state_steps(self.model.noise_var, matrix @ features, 1.0)
        row_steps *= step or _SMOOTH_STEP
        whitened = np.empty((len(value), *matrix.shape))
        for i, j in np.ndindex(matrix.shape):
            moved = matrix.copy()
            moved[i] += row_steps[i] * whiten[j]
            whitened[:, i, j] = (function(moved) - value) / row_steps[i]
        return (whitened @ unwhiten).reshape(len(value), -1)

    def _features(self, scenarios: Scenarios, rng: np.random.Generator) -> Array:
        return self.task.batch_features(self.dithered_points(scenarios, rng))
