"""Linearises any model by finite differences of its step and its measurement."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.coordinates import with_input_held
from gym_taskexp.control.linear.equilibrium import Equilibrium
from gym_taskexp.control.linear.jacobians import LOCAL_STEP, fits_secant, local_models
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace
from gym_taskexp.control.linear.step_response import StepResponse, step_response
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes
from gym_taskexp.control.structure import extreme_rows, quadratic_cost, recentred, resting_point

_PARAMETER_STEP = 1e-3  # in sizes
# The probes for whether the model is affine: clouds of these sizes, each with this many points.
_CLOUD_SCALES = (0.01, 0.3, 1.0, 8.0)
_CLOUD_SIZE = 24


class DifferenceLinearisation(Linearisation):
    """A model that is not affine is linearised at `about`, or at its equilibrium of least cost."""

    @cached_property
    def is_exact(self) -> bool:
        if self.about is not None:
            return False
        rng = np.random.default_rng(0)
        theta = self._nudged_theta(rng)
        shape = (len(self._start), _CLOUD_SIZE)
        clouds = np.hstack([scale * rng.standard_normal(shape) for scale in _CLOUD_SCALES])
        return all(
            fits_secant(self.task, theta, self._start, self.sizes, clouds, row).all()
            for row in extreme_rows(self.schedule)
        )

    def fits(self, points: Array, schedule: Array) -> Array:
        layout = self.task.dynamics.layout
        theta = self._nudged_theta(np.random.default_rng(0))
        variables = np.vstack([points[layout.full_state], points[layout.input]])
        shifts = (variables - self._start[:, None]) / self.sizes[:, None]
        # A zone may move with θ, so the points are tried at θ itself too.
        probes = self._start, self.sizes, shifts, schedule
        return fits_secant(self.task, theta, *probes) & fits_secant(self.task, self.theta, *probes)

    def system_along(self, schedule: Array, theta: Array) -> StateSpace:
        dynamics, sensor = self._systems(self._point[None], theta.reshape(1, -1), schedule)
        return StateSpace(dynamics[0], sensor[0])

    def near(self, theta: Array) -> Linearisation:
        if self._equilibrium is None:
            return super().near(theta)
        other = DifferenceLinearisation(self.task, theta, self._point_for(theta))
        other._response = self._response
        return other

    def derivatives(self) -> tuple[Array, StateSpace]:
        """A mask of the unknown parameters, and the system's derivative in each of them.

        These differences slide away from θ's bounds, and the equilibrium moves with θ.
        """
        sizes = parameter_sizes(self.task, self.theta)
        is_unknown = sizes > 0
        moves = np.diag(_PARAMETER_STEP * sizes)[is_unknown]
        d_dynamics = np.empty((len(moves), *self.system.dynamics.shape))
        d_sensor = np.empty((len(moves), *self.system.sensor.shape))
        for k, move in enumerate(moves):
            ends = parameter_ends(self.task, self.theta, move)
            points = np.array([self._point_for(end) for end in ends])
            dynamics, sensor = self._systems(points, ends, self.schedule)
            width = np.sum(ends[0] - ends[1])
            with np.errstate(all="ignore"):
                d_dynamics[k] = (dynamics[0] - dynamics[1]) / width
                d_sensor[k] = (sensor[0] - sensor[1]) / width
        return is_unknown, StateSpace(d_dynamics, d_sensor)

    def _nudged_theta(self, rng: np.random.Generator) -> Array:
        """θ, moved a little: a term whose coefficient is zero at θ still matters to the Hessian."""
        shares = 0.01 * rng.uniform(0.5, 1.0, self.theta.size)
        nudge = shares * parameter_sizes(self.task, self.theta)
        return parameter_ends(self.task, self.theta, nudge)[0]

    @cached_property
    def _response(self) -> StepResponse:
        return step_response(self.task, self.theta)

    @cached_property
    def _start(self) -> Array:
        return with_input_held(self.task, resting_point(self.task))

    @cached_property
    def sizes(self) -> Array:
        return with_input_held(self.task, self._response.sizes)

    @cached_property
    def _equilibrium(self) -> Equilibrium | None:
        cost = quadratic_cost(self.task)
        if self.about is not None or self.is_exact or cost is None:
            return None
        return Equilibrium(self.task, cost, self.theta, self._response)

    @cached_property
    def _point(self) -> Array:
        """The [x, u] to linearise at."""
        if self.about is not None:
            return self.about
        if self._equilibrium is not None:
            return self._equilibrium.point
        centre = self.coordinates.centre
        return np.append(centre[: self.task.state_dim], self.coordinates.input_centre)

    def _point_for(self, theta: Array) -> Array:
        return self._point if self._equilibrium is None else self._equilibrium.point_for(theta)

    def _systems(self, points: Array, thetas: Array, schedule: Array) -> StateSpace:
        """The stack of systems at each row [x, u] of `points`, under that row of `thetas`."""
        centre = self.coordinates.centre
        size = self.coordinates.full_state_dim
        # An affine model can take long steps, which round less.
        steps = self._response.sizes * (1.0 if self.is_exact else LOCAL_STEP)
        rows = local_models(self.task, points, thetas, steps, schedule)
        with np.errstate(all="ignore"):
            for k, point in enumerate(points):
                rows[k] = recentred(rows[k], centre - with_input_held(self.task, point), size)
            rows[..., :size, size] -= centre[:size]
        constant_row = np.eye(rows.shape[-1])[size]
        dynamics = np.insert(rows[..., :size, :], size, constant_row, axis=-2)
        return StateSpace(dynamics, sensor=rows[..., size:, : size + 1])
