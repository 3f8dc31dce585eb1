"""The numbers that set one predictive controller, which are its `parameters` when in a row."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, finite_array
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.sqp.scaling import Units


class Tuning(NamedTuple):
    """All is in the user's units.

    covariance: that of the `considered` parameters.
    deviations: σ of each constraint row at the steps 0 … H, and then at all later ones.
    confidence: z. A row's margin is z σ.
    load_directions: what each load of 1 adds to the next state.
    load_tilts: what it adds to the cost's gradient in [x, u].
    first_states, first_inputs: the plan from which an episode starts.
    """

    theta: Array
    noise_var: Array
    sensor_var: Array
    covariance: Array
    deviations: Array
    confidence: Array
    load_directions: Array
    load_tilts: Array
    first_states: Array
    first_inputs: Array
    state_units: Array
    input_units: Array
    cost_unit: Array
    row_units: Array
    middle_state: Array

    @classmethod
    def zeros(cls, task: ControlProblem, steps: int, offset_free: bool) -> Tuning:
        """For a look-ahead of `steps`. The units are ones."""
        dx = task.state_dim
        du = task.input_dim
        rows = len(task.constraint_rows)
        loads = task.output_dim if offset_free else 0
        return cls(
            theta=np.zeros(task.dynamics.size),
            noise_var=np.zeros(dx),
            sensor_var=np.zeros(task.output_dim),
            covariance=np.zeros((len(considered(task)),) * 2),
            deviations=np.zeros((task.horizon + 2, rows)),
            confidence=np.zeros(()),
            load_directions=np.zeros((dx, loads)),
            load_tilts=np.zeros((dx + du, loads)),
            first_states=np.zeros((steps + 1, dx)),
            first_inputs=np.zeros((steps, du)),
            state_units=np.ones(dx),
            input_units=np.ones(du),
            cost_unit=np.ones(()),
            row_units=np.ones(rows),
            middle_state=np.zeros(dx),
        )

    def filled(self, parameters: ArrayLike) -> Tuning:
        """One of the same shapes, from its `flat`."""
        ends = np.cumsum([math.prod(part.shape) for part in self])
        pieces = np.split(finite_array("the parameters", parameters, (int(ends[-1]),)), ends[:-1])
        tuning = Tuning(*(new.reshape(old.shape) for new, old in zip(pieces, self, strict=True)))
        variances = np.r_[tuning.noise_var, tuning.sensor_var, tuning.covariance.diagonal()]
        if (variances < 0).any() or (np.hstack(tuning.units[:-1]) <= 0).any():
            raise InputError(
                "the parameters hold a variance below 0, or a unit that is not above 0: "
                "give those of one of this task's controllers"
            )
        return tuning

    def with_units(self, units: Units) -> Tuning:
        return self._replace(
            state_units=units.states,
            input_units=units.inputs,
            cost_unit=np.array(units.cost),
            row_units=units.rows,
            middle_state=units.middle_state,
        )

    @property
    def flat(self) -> Array:
        return np.concatenate([np.ravel(part) for part in self])

    @property
    def units(self) -> Units:
        cost = float(self.cost_unit)
        return Units(self.state_units, self.input_units, cost, self.row_units, self.middle_state)

    @property
    def margins(self) -> Array:
        return np.asarray(self.confidence * self.deviations)


def considered(task: ControlProblem) -> Array:
    """The parameters whose uncertainty the filter counts. Exact readings of x leave it no need."""
    is_free = task.belief.free.ravel()
    return np.flatnonzero(is_free & (not task.dynamics.is_state_measured))
