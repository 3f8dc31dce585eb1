"""One nonlinear filter that follows a rig as its readings come."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, float_array
from gym_taskexp.compile import inner_kernel, raise_pending
from gym_taskexp.filtering.nonlinear import new_bank, predict, update
from gym_taskexp.filtering.sigma_points import cholesky_root
from gym_taskexp.models.base import Dynamics, Model


class Innovations(NamedTuple):
    """For each output, the reading less its prediction, and that error's variance.

    Each allows for the readings before it in the row. An error is NaN where there was no reading.
    """

    errors: Array
    variances: Array


class OnlineFilter:
    """Estimates [x, the `estimated` entries of θ] on a rig that has rested until now.

    `mean`, `covariance` and `noise_var` are of that joint state. They and `sensor_var` can be
    written to in place.
    `scales` has the size of a change that matters in each of its entries.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        model: Model,
        mean: Array,
        covariance: Array,
        scales: Array,
        estimated: Array,
    ) -> None:
        self._dynamics = dynamics
        self._bank = bank = new_bank(dynamics, scales, 1, estimated=estimated)
        bank.theta[:] = model.parameters.reshape(-1, 1)
        self.sensor_var[:] = model.sensor_var
        self.noise_var[dynamics.layout.state] = model.noise_var
        size = len(self.mean)
        self.mean[:] = float_array("the mean", mean, (size,))
        self.covariance[:] = float_array("the covariance", np.atleast_2d(covariance), (size, size))
        start = dynamics.full_states(self.mean[dynamics.layout.state])
        bank.points[:] = dynamics.points(start, dynamics.rig.limits.rest)[:, None]

    @property
    def mean(self) -> Array:
        return self._bank.mean[:, 0]

    @property
    def covariance(self) -> Array:
        return self._bank.covariance[:, :, 0]

    @property
    def noise_var(self) -> Array:
        return self._bank.noise_var[:, 0]

    @property
    def sensor_var(self) -> Array:
        return self._bank.sensor_var[:, 0]

    @property
    def point(self) -> Array:
        """The record of a step at the estimate of x, with the input that was applied last."""
        state = self._dynamics.layout.state
        point = self._bank.points[:, 0].copy()
        point[state] = self.mean[state]
        return point

    def root(self) -> Array:
        """The lower triangular L with L Lᵀ = `covariance`."""
        bank = self._bank
        _cholesky_root(bank.covariance, bank.mean, bank.scales, bank.root)
        return bank.root[:, :, 0].copy()

    def __copy__(self) -> OnlineFilter:
        """A filter that goes on by itself, on the same model."""
        return copy.deepcopy(self, {id(self._dynamics): self._dynamics})

    def set_schedule(self, schedule: Array) -> None:
        """Take this row of a table as what holds from now on, for `update` and then `predict`."""
        self._bank.points[self._dynamics.layout.schedule] = schedule[:, None]

    def predict(self, applied: Array) -> None:
        """Move on by a step under this input. Where the model has no value, the mean is held."""
        layout = self._dynamics.layout
        applied = float_array("the input", applied, (layout.input_dim,))
        self._bank.points[layout.input] = applied[:, None]
        predict(self._dynamics.compiled.handle, self._bank)
        raise_pending()

    def update(self, readings: Array) -> Innovations:
        """Take in a row of readings, of which any may be NaN."""
        bank = self._bank
        readings = float_array("the readings", readings, (len(bank.sensor_var),))
        has_value = update(self._dynamics.compiled.handle, bank, readings)
        raise_pending()
        if not has_value:
            return Innovations(np.full_like(readings, np.nan), self.sensor_var.copy())
        parameters = self.mean[self._dynamics.layout.state_dim :]
        parameters[:] = parameters.clip(*bank.bounds.T)
        return Innovations(bank.innovations[:, 0].copy(), bank.innovation_var[:, 0].copy())


@inner_kernel
def _cholesky_root(covariance: Array, mean: Array, scales: Array, root: Array) -> None:
    cholesky_root(covariance, mean, scales, root)
