"""Linearises x' = A φ(x, u) through its features: with φ = T z, the dynamics are D = A T."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.control.linear.state_space import Linearisation, StateSpace, over_steps
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import (
    feature_maps,
    features_at,
    fits_features,
    recentred,
    usual_feature_maps,
)
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import affordable

_EPSILON = float(np.finfo(float).eps)
_TRIAL_STEPS = 1e-3 / 3.0 ** np.arange(20)  # in typical sizes


class FeatureLinearisation(Linearisation):
    """For a regression, whose states are all measured exactly. Its schedule is just the signals."""

    @property
    def is_exact(self) -> bool:
        return self.about is None and usual_feature_maps(self.task) is not None

    def fits(self, points: Array, schedule: Array) -> Array:
        layout = self.task.dynamics.layout
        on_memory = self._acting_input[:, layout.state_dim : self._size]
        on_given = self._acting_input[:, self._size + 1 :]
        inputs = on_memory @ points[layout.memory] + on_given @ points[layout.input]
        feature_map = self._plain_maps(schedule[None])[0]
        arguments = np.vstack([points[layout.state], inputs])
        return fits_features(self.task, feature_map, arguments, schedule)

    def obstacle(self) -> str | None:
        if self.about is None and not self.is_exact:
            return (
                "the features are not affine in x and u: "
                "linearise them with LQR(about=(x, u)), or use ParametricLaw"
            )
        if self.about is not None and not np.isfinite(self._usual_plain_maps).all():
            point = tuple(part.tolist() for part in np.split(self.about, [self.task.state_dim]))
            return (
                f"about is {brief(point)}, where the features have no finite slope: "
                "give a point at which they are smooth"
            )
        return None

    def system_along(self, schedule: Array, theta: Array) -> StateSpace:
        task = self.task
        dx = task.state_dim
        centre = self.coordinates.centre
        maps = self.feature_maps if schedule is self.schedule else self._maps_along(schedule)
        with np.errstate(all="ignore"):
            rows = feature_dynamics(theta.reshape(task.shape), maps, centre, self._size)
        # What was given k steps ago becomes the queue's entry for k + 1.
        queue_rows = self._lagged_inputs[:-1].reshape(1, -1, rows.shape[-1])
        dynamics = np.hstack([rows[:, :dx], over_steps(queue_rows, len(rows)), rows[:, dx:]])
        sensor = np.column_stack([np.eye(dx, self._size), centre[:dx]])
        return StateSpace(dynamics, over_steps(sensor[None], len(rows)))

    @cached_property
    def feature_maps(self) -> Array:
        """T with φ = T z at each row of `schedule`."""
        return self._on_deviations(self._usual_plain_maps)

    def _maps_along(self, schedule: Array) -> Array:
        return self._on_deviations(self._plain_maps(schedule))

    def _on_deviations(self, plain_maps: Array) -> Array:
        """The same maps, in deviation coordinates and with the dead time counted in."""
        dx = self.task.state_dim
        centre = np.append(self.coordinates.centre[:dx], self.coordinates.input_centre)
        state_and_one = self._identity[[*range(dx), self._size]]
        arguments = np.vstack([state_and_one, self._acting_input])
        return recentred(plain_maps, centre, dx) @ arguments

    @cached_property
    def _usual_plain_maps(self) -> Array:
        maps = usual_feature_maps(self.task) if self.about is None else None
        return self._plain_maps(self.schedule) if maps is None else maps

    def _plain_maps(self, signals: Array) -> Array:
        """T with φ = T [x, 1, u] at each row of `signals`, in the task's own coordinates."""
        if self.about is None:
            return feature_maps(self.task, signals)
        numbers_each = 8 * len(_TRIAL_STEPS) * len(self.about) * self.task.feature_dim
        at_once = affordable(len(signals), numbers_each)
        parts = np.split(signals, range(at_once, len(signals), at_once))
        return np.concatenate([linearised_features(self.task, self.about, part) for part in parts])

    @property
    def _size(self) -> int:
        return self.task.dynamics.layout.full_state_dim

    @cached_property
    def _identity(self) -> Array:
        return np.eye(self._size + 1 + self.task.input_dim)

    @cached_property
    def _lagged_inputs(self) -> Array:
        """The matrices that pick from z the inputs of 0, 1, … steps ago."""
        given = self._identity[self._size + 1 :]
        queue = self._identity[self.task.state_dim : self._size]
        return np.vstack([given, queue]).reshape(-1, *given.shape)

    @cached_property
    def _acting_input(self) -> Array:
        """The matrix that takes z to the input that acts."""
        weights = self.task.dynamics.delays.lag_weights(self.theta)
        return np.einsum("ki,kiz->iz", weights, self._lagged_inputs)


def feature_dynamics(
    matrix: Array, feature_map: Array, centre: Array, place_of_one: int | None = None
) -> Array:
    """The rows of D for x and for the 1, from `A` and T or a stack, with z less `centre`.

    The 1 follows x in z, unless `place_of_one` says that remembered inputs come between.
    """
    dx = len(matrix)
    one = place_of_one or dx
    constant_row = np.eye(feature_map.shape[-1])[one]
    dynamics = np.insert(matrix @ feature_map, dx, constant_row, axis=-2)
    dynamics[..., :dx, one] -= centre[:dx]
    return dynamics


def linearised_features(task: ControlProblem, point: Array, signals: Array) -> Array:
    """T with φ ≈ T [x, 1, u] near `point`, at each row of `signals`.

    Each slope is from the step that errs least.
    """
    steps = np.outer(np.maximum(typical_sizes(task), 1e-5 * np.abs(point)), _TRIAL_STEPS)
    copies = np.repeat(point[:, None], len(_TRIAL_STEPS) * len(signals), axis=1)
    function = partial(features_at, task, signals=signals)
    values, trials = jacobian(function, copies, np.repeat(steps, len(signals), axis=1))
    trials = trials.reshape(len(_TRIAL_STEPS), len(signals), -1, len(point))
    features = values[:, : len(signals)].T
    steps = steps.T[:, None, None]
    with np.errstate(all="ignore"):
        changes = np.nan_to_num(np.abs(trials * steps), posinf=0.0)
        largest = np.abs(features)[..., None] + changes.max(axis=0)
        truncation = np.abs(np.diff(trials, axis=0))
        errors = truncation + _EPSILON * largest / (2 * steps[1:])
    best = np.where(np.isnan(errors), np.inf, errors).argmin(axis=0)
    slopes = np.take_along_axis(trials[1:], best[None], axis=0)[0]
    return np.insert(slopes, task.state_dim, features - slopes @ point, axis=2)
