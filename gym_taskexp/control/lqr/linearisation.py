"""A model as LQR sees it: s' = D z and y = C s, in the coordinates of `frame`."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.coordinates import Frame, held
from gym_taskexp.control.lqr.equilibrium import Equilibrium
from gym_taskexp.control.lqr.jacobians import SMALL_STEP, Motion, is_affine, motion_of, tangents
from gym_taskexp.control.lqr.riccati import transition
from gym_taskexp.control.step_sizes import linearised_features, parameter_ends, parameter_sizes
from gym_taskexp.control.structure import affine_features, quadratic_cost, recentred
from gym_taskexp.problem import ControlProblem

_PARAMETER_STEP = 1e-3  # in sizes


class Plant(NamedTuple):
    """D and C, or a stack of each."""

    dynamics: Array
    sensor: Array


class Linearisation:
    """The model at θ: exactly if it is affine, else at `about` or its equilibrium of least cost."""

    def __init__(
        self, task: ControlProblem, frame: Frame, theta: Array, about: Array | None = None
    ) -> None:
        self.task, self.frame, self.theta, self._about = task, frame, theta.ravel(), about

    @cached_property
    def is_exact(self) -> bool:
        if self.task.dynamics.is_regression:
            return affine_features(self.task) is not None
        return is_affine(self.task, self.theta, self._motion.sizes)

    @cached_property
    def plant(self) -> Plant:
        return self.at(self.theta)

    def at(self, theta: Array) -> Plant:
        """The plant of another θ, linearised at the same point."""
        task, size, dx = self.task, self.frame.states, self.task.state_dim
        if not task.dynamics.is_regression:
            dynamics, sensor = self._by_differences(self._point[None], theta.reshape(1, -1))
            return Plant(dynamics[0], sensor[0])
        with np.errstate(all="ignore"):
            moves = transition(theta.reshape(task.shape), self.lift, self.frame.centre, size)
        sensor = np.column_stack([np.eye(dx, size), self.frame.centre[:dx]])
        return Plant(
            np.vstack([moves[:dx], *self._lags[: (size - dx) // task.input_dim], moves[dx:]]),
            sensor,
        )

    @cached_property
    def lift(self) -> Array:
        """For a model with regressors, T with φ = T z."""
        task, dx, du = self.task, self.task.state_dim, self.task.input_dim
        own = (
            affine_features(task) if self._about is None else linearised_features(task, self._about)
        )
        assert own is not None
        size, centre = self.frame.states, self.frame.centre
        own = recentred(own, np.append(centre[:dx], centre[size:]), dx)
        delays = task.dynamics.delays.at(self.theta)
        shares = np.maximum(1 - np.abs(np.arange(len(self._lags))[:, None] - delays), 0.0)
        acting = np.einsum("ki,kiz->iz", shares, self._lags)
        return own @ np.vstack([np.eye(size + 1, size + 1 + du)[[*range(dx), size]], acting])

    @cached_property
    def _lags(self) -> Array:
        """Picks from z the inputs of 0, 1, … steps ago."""
        size, dx, du = self.frame.states, self.task.state_dim, self.task.input_dim
        picks = np.eye(size + 1 + du)
        return np.vstack([picks[size + 1 :], picks[dx:size]]).reshape(-1, du, len(picks))

    def slopes(self) -> tuple[Array, Plant]:
        """Which parameters are unknown, and the plant's derivative in each of those."""
        sizes, found = parameter_sizes(self.task, self.theta), []
        for move in np.diag(_PARAMETER_STEP * sizes)[sizes > 0]:
            ends = parameter_ends(self.task, self.theta, move)
            rest = self._equilibrium
            points = np.array([self._point if rest is None else rest.moved(end) for end in ends])
            width = np.sum(ends[0] - ends[1])
            with np.errstate(all="ignore"):
                found.append([(a - b) / width for a, b in self._by_differences(points, ends)])
        shapes = [(len(found), *part.shape) for part in self.plant]
        return sizes > 0, Plant(*(np.reshape([f[i] for f in found], shapes[i]) for i in (0, 1)))

    @cached_property
    def _motion(self) -> Motion:
        return motion_of(self.task, self.theta)

    @cached_property
    def _equilibrium(self) -> Equilibrium | None:
        cost = quadratic_cost(self.task)
        if self._about is not None or self.is_exact or cost is None:
            return None
        return Equilibrium(self.task, cost, self.theta, self._motion)

    @cached_property
    def _point(self) -> Array:
        if self._equilibrium is not None:
            return self._equilibrium.point
        centre = np.delete(self.frame.centre, slice(self.task.state_dim, self.frame.states))
        return centre if self._about is None else self._about

    def _by_differences(self, points: Array, thetas: Array) -> Plant:
        task, size, centre = self.task, self.frame.states, self.frame.centre
        steps = self._motion.sizes * (1.0 if self.is_exact else SMALL_STEP)
        with np.errstate(all="ignore"):
            local = zip(tangents(task, points, thetas, steps), points, strict=True)
            rows = np.array([recentred(t, centre - held(task, point), size) for t, point in local])
            rows[:, :size, size] -= centre[:size]
        one = np.broadcast_to(np.eye(rows.shape[2])[size], (len(rows), 1, rows.shape[2]))
        return Plant(np.concatenate([rows[:, :size], one], axis=1), rows[:, size:, : size + 1])
