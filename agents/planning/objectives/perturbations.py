"""Small changes to θ and to the first state, by which a filter's sensitivities are differenced.

Column 0 is the nominal model. Then come a column for each direction in θ that is of interest, and
one for each *nuisance parameter*: those of this run alone, and an unknown first state.
"""

from __future__ import annotations

import numpy as np

from agents.planning.objectives.model_scales import ModelScales
from gym_taskexp.checks import Array
from gym_taskexp.models.base import Dynamics
from gym_taskexp.numerics.linalg import schur_complement

# Each is in its value's unit. Gradients are differences of these differences, so they are not tiny.
_PARAMETER_STEP = 1e-4
_START_STEP = 1e-2
_NUISANCE_DAMPING = 1e-9


class PerturbedModels:
    """For the `directions` (size of θ × q). With none, there is only the nominal model.

    theta: size × columns.
    start_offsets: what each column adds to the first state, dx × columns.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        parameters: Array,
        scales: ModelScales,
        directions: Array,
        is_start_unknown: bool,
    ) -> None:
        self._direction_count = directions.shape[1]
        state_dim = dynamics.layout.state_dim
        per_run = np.zeros(0, dtype=int)
        start_steps = np.zeros((state_dim, 0))
        if self._direction_count:
            per_run = np.flatnonzero(dynamics.per_run)
            if is_start_unknown:
                start_steps = np.diag(_START_STEP * scales.signals.states)
        start_count = start_steps.shape[1]

        # Each step is as long as it can be without moving any parameter by more than the limit.
        per_run_directions = np.zeros((dynamics.size, len(per_run)))
        per_run_directions[per_run, np.arange(len(per_run))] = scales.parameters[per_run]
        directions = np.hstack([directions, per_run_directions])
        lengths = np.abs(directions / scales.parameters[:, None]).max(axis=0)
        inverse_steps = lengths / _PARAMETER_STEP
        theta_steps = directions / inverse_steps

        # No column may cross a bound, where the equations may have no value.
        margin = np.abs(theta_steps).max(axis=1, initial=0.0)
        nominal = parameters.ravel().clip(dynamics.low + margin, dynamics.high - margin)
        self.theta = nominal[:, None] + np.pad(theta_steps, ((0, 0), (1, start_count)))
        self.start_offsets = np.pad(start_steps, ((0, 0), (1 + theta_steps.shape[1], 0)))

        inverse_steps = np.append(inverse_steps, np.full(start_count, 1 / _START_STEP))
        self._per_step = np.outer(inverse_steps, inverse_steps)
        precision = dynamics.belief.precision.ravel()[per_run] * scales.parameters[per_run] ** 2
        self._nuisance_precision = np.diag(np.pad(precision, (0, start_count)))
        self._nuisance_gain = np.zeros((len(self._nuisance_precision), self._direction_count))

    @property
    def count(self) -> int:
        """The columns, with the nominal one."""
        return int(self.theta.shape[1])

    def information(self, products: Array) -> Array:
        """The information about the directions (n × q × q), once the nuisances are estimated too.

        `products` has, for each of n plans, the inner products of the columns' whitened
        differences from the nominal one.
        """
        information = products * self._per_step
        if not len(self._nuisance_precision):
            return np.asarray(information)
        q = self._direction_count
        nuisance = information[:, q:, q:]
        nuisance = np.where(np.isfinite(nuisance), nuisance, 0.0) + self._nuisance_precision
        complement, gains = schur_complement(
            information[:, :q, :q], information[:, q:, :q], nuisance, _NUISANCE_DAMPING
        )
        self._nuisance_gain = gains[-1]
        return complement

    def product_weights(self, weights: Array) -> Array:
        """The gradient of tr(`weights` · information) in the last plan's `products`."""
        if len(self._nuisance_precision):
            to_all = np.vstack([np.eye(self._direction_count), -self._nuisance_gain])
            weights = to_all @ weights @ to_all.T
        return np.asarray(weights * self._per_step)
