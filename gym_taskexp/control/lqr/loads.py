"""The linear-quadratic problem with the loads of `linear.disturbance`: s = [full state, b, 1]."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.disturbance import learning_steps, load_directions, steady_shifts
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace
from gym_taskexp.control.lqr.kalman import FilterModel, kalman_gains
from gym_taskexp.numerics.linalg import diagonal

# A state with no noise gets this share of its size, or exact sensors would take any error of one
# step for a load.
_STAND_IN_NOISE = 1e-4


class Loads(NamedTuple):
    """How the loads act, and how they are estimated.

    directions: G.
    to_shifted: takes z with loads to z without, less the steady shift that they call for.
    noise_var: of all of s.
    """

    directions: Array
    to_shifted: Array
    noise_var: Array

    @classmethod
    def of(cls, linearisation: Linearisation, plain: FilterModel) -> Loads:
        """For the mean over an episode of the system and the cost."""
        task = linearisation.task
        one = linearisation.coordinates.full_state_dim
        places = [one] * task.output_dim
        sizes = linearisation.sizes
        noise_var = plain.noise_var.copy()
        is_quiet = np.flatnonzero(noise_var[: task.state_dim] == 0)
        noise_var[is_quiet] = np.square(_STAND_IN_NOISE * sizes[is_quiet])
        kalman = kalman_gains(plain._replace(noise_var=noise_var), max(task.horizon, 2))
        innovation_std = np.sqrt(kalman.innovation_covariances[-1].diagonal())

        slopes = np.delete(plain.system.dynamics.mean(axis=0)[:one], one, axis=1)
        sensor = plain.system.sensor.mean(axis=0)[:, :one]
        weights = linearisation.coordinates.weights.mean(axis=0)
        curvature = np.delete(np.delete(weights, one, axis=0), one, axis=1)
        gain = kalman.gains[-1, :one]
        directions = load_directions(task, slopes, sensor, gain, innovation_std, sizes)
        shifts = np.insert(steady_shifts(slopes, directions, curvature, sizes), one, 0.0, axis=0)
        return cls(
            directions=directions,
            to_shifted=np.insert(np.eye(len(weights)), places, -shifts, axis=1),
            noise_var=np.insert(noise_var, places, learning_steps(task) ** -2.0),
        )

    def in_system(self, system: StateSpace) -> StateSpace:
        dynamics = self._with_room(system.dynamics)
        dynamics[:, : self._rows.start, self._rows] = self.directions
        diagonal(dynamics[:, self._rows, self._rows])[:] = 1.0
        return StateSpace(dynamics, np.insert(system.sensor, self._places, 0.0, axis=-1))

    def in_weights(self, weights: Array) -> Array:
        return np.asarray(self.to_shifted.T @ weights @ self.to_shifted)

    def in_filter(self, plain: FilterModel) -> FilterModel:
        covariance = self._with_room(plain.start_covariance)
        diagonal(covariance)[self._rows] = 1.0
        return plain._replace(
            system=self.in_system(plain.system),
            noise_var=self.noise_var,
            start_mean=np.insert(plain.start_mean, self._places, 0.0),
            start_covariance=covariance,
        )

    @property
    def _rows(self) -> slice:
        size, count = self.directions.shape
        return slice(size, size + count)

    @property
    def _places(self) -> list[int]:
        size, count = self.directions.shape
        return [size] * count

    def _with_room(self, matrices: Array) -> Array:
        taller = np.insert(matrices, self._places, 0.0, axis=-2)
        return np.insert(taller, self._places, 0.0, axis=-1)
