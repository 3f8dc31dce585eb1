"""Perturbs any model along one axis at a time, by central differences.

The axes are changes to θ whose effects on a step are uncorrelated. So the small effect of
parameters that nearly cancel is measured by itself, and not as the difference of two large ones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.monte_carlo import rollout_costs
from gym_taskexp.control.evaluation.scenarios import Scenarios, draw_scenarios
from gym_taskexp.control.robust_loss import OVERFLOW
from gym_taskexp.control.sensitivity.base import BACK_OFF, Perturbation, RolloutCosts, cost_ceiling
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes

# Steps, as shares of a parameter's size.
_WIDEST_STEP = 0.05
_SMOOTH_STEP = 1e-3
_EFFECT_STEP = 1e-4
# A sampled difference should change a typical rollout's cost by this share.
_COST_CHANGE = 0.02
_MOST_SHRINKINGS = 4
_MOST_POINTS = 512


class AxisPerturbation(Perturbation):
    def sampled_gradients(
        self, costs: RolloutCosts, contrasts: Array, rng: np.random.Generator, rollouts: int
    ) -> Array:
        """All differences share their scenarios, so parameters that only act together cancel."""
        task = self.task
        pilot = self.pilot(rng)
        axes = self._axes(rng)
        usual_costs = rollout_costs(task, self.model.parameters, self.controller, pilot)
        if not (np.isfinite(usual_costs).all() and np.isfinite(axes).all()):
            return np.full((len(contrasts), task.dynamics.size), np.nan)
        count = max(32, rollouts // max(4, len(axes) // 2))
        scenarios = draw_scenarios(task, self.model, rng, count)
        ceiling = cost_ceiling(usual_costs)

        moves = np.empty_like(axes)
        responses = np.empty((len(axes), len(contrasts)))
        with np.errstate(all="ignore"):
            for k, axis in enumerate(axes):
                step = self._shrunk(_WIDEST_STEP * axis, pilot, usual_costs)
                for share in BACK_OFF:
                    upper, lower = self._ends(share * step)
                    above = costs(upper, scenarios)
                    below = costs(lower, scenarios)
                    highest = np.quantile(np.maximum(above, below), 0.98, method="higher")
                    if highest <= ceiling and np.isfinite(above - below).all():
                        break
                moves[k] = upper - lower
                responses[k] = contrasts @ (above - below).mean(axis=1)
            return self._jacobian_from(moves, responses)

    def smooth_jacobian(
        self, function: Callable[[Array], Array], value: Array, step: float | None = None
    ) -> Array:
        axes = self._axes(np.random.default_rng(0))
        if not np.isfinite(axes).all():
            return np.full((len(value), self.task.dynamics.size), np.nan)
        moves = np.empty_like(axes)
        responses = np.empty((len(axes), len(value)))
        for k, axis in enumerate(axes):
            upper, lower = self._ends((step or _SMOOTH_STEP) * axis)
            moves[k] = upper - lower
            responses[k] = function(upper) - function(lower)
        return self._jacobian_from(moves, responses)

    def _ends(self, step: Array) -> Array:
        """θ ± `step`, within the bounds."""
        return parameter_ends(self.task, self.model.parameters.ravel(), step)

    def _sizes(self) -> Array:
        return parameter_sizes(self.task, self.model.parameters.ravel())

    def _shrunk(self, step: Array, pilot: Scenarios, usual_costs: Array) -> Array:
        """`step`, cut until it changes the costs of the `pilot` by about the wanted share."""
        wanted = _COST_CHANGE * np.abs(usual_costs).mean()
        for _ in range(_MOST_SHRINKINGS):
            ends = self._ends(step)
            costs = np.array([rollout_costs(self.task, e, self.controller, pilot) for e in ends])
            change = np.median(np.abs(costs - usual_costs), axis=1).max()
            if change <= 2 * wanted or not wanted:
                break
            step = step * max(wanted / change, 1 / 16)
        return step

    def _jacobian_from(self, moves: Array, responses: Array) -> Array:
        """The Jacobian (m × p) that explains the `responses` (k × m) to the `moves` (k × p)."""
        sizes = self._sizes()
        is_free = sizes > 0
        scaled = moves[:, is_free] / sizes[is_free]
        lengths = np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300
        scaled_jacobian = (np.linalg.pinv(scaled / lengths) @ (responses / lengths)).T
        jacobian = np.zeros((responses.shape[1], len(sizes)))
        jacobian[:, is_free] = scaled_jacobian / sizes[is_free]
        return jacobian

    def _axes(self, rng: np.random.Generator) -> Array:
        """The axes, one a row. Each moves some parameter by its whole size, and none by more."""
        points = self.dithered_points(self.pilot(rng), rng)
        points = points[:, rng.permutation(points.shape[1])[:_MOST_POINTS]]
        sizes = self._sizes()
        single_moves = np.diag(sizes)[sizes > 0]
        if not len(single_moves):
            return single_moves
        with np.errstate(all="ignore"):
            effects = np.array([self._effect(move, points) for move in single_moves])
            lengths = np.linalg.norm(effects, axis=1)
        if not (lengths < OVERFLOW).all():
            return np.full_like(single_moves, np.nan)

        lengths = np.maximum(lengths, 1e-3 * lengths.max() + 1e-300)
        effects /= lengths[:, None]
        _, directions = np.linalg.eigh(effects @ effects.T)
        blends = directions.T * (min(lengths.min(), 1.0) / lengths)
        return blends / np.abs(blends).max(axis=1, keepdims=True) @ single_moves

    def _effect(self, move: Array, points: Array) -> Array:
        """How a little of `move` changes the next states and the outputs, by their spread."""
        dynamics = self.task.dynamics
        # Both ends go in one call, so that they share an integrator's substeps.
        theta = np.repeat(self._ends(_EFFECT_STEP * move).T, points.shape[1], axis=1)
        twice = np.tile(points, 2)
        states = twice[dynamics.layout.full_state]
        schedule = twice[dynamics.layout.schedule].T
        next_states = dynamics.step(states, twice[dynamics.layout.input], theta, schedule)
        outputs = dynamics.measure(states, theta, schedule)
        above, below = np.hsplit(np.vstack([next_states, outputs]), 2)
        spread = above.std(axis=1, keepdims=True) + 1e-9 * np.abs(above[:, :1])
        return np.nan_to_num((above - below) / spread, nan=0.0, posinf=0.0, neginf=0.0).ravel()
