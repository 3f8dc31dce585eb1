"""x' = A φ(x, u) + w: linear in its parameters, with a sensor on every state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import PointFunction, takes_step
from gym_taskexp.models.angles import read_angles
from gym_taskexp.models.base import Dynamics, ModelOptions, known_variances, step_layout
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import read_delays
from gym_taskexp.models.greybox import MAX_PARAMETERS
from gym_taskexp.rig import Rig, names_of
from gym_taskexp.sizes import check_sizes
from gym_taskexp.trajectory import Trajectory, place


class FeatureDynamics(Dynamics):
    """θ is `A`. With noisy sensors, it is fitted through the filter like any other model."""

    def __init__(
        self, rig: Rig, features: Any, names: Sequence[str], options: ModelOptions
    ) -> None:
        _check_library_signals(features, rig.exogenous_names)
        if callable(features) and takes_step(features, 2, rig.exogenous_names):
            raise InputError(
                "features takes three arguments: write it as features(x, u), "
                "or as features(x, u, d) in a task with exogenous signals"
            )
        self.rig = rig
        self._function = features
        width = rig.probe("features", features)
        self.feature_names = _feature_names(features, names, width)
        check_sizes(rig.state_dim, rig.input_dim, width, rig.horizon)

        self.shape = rig.state_dim, width
        self.parameter_names = tuple(
            f"{name} in {state}'" for state in rig.state_names for name in self.feature_names
        )
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.per_run = np.zeros(self.size, dtype=bool)
        self.belief = options.prior.belief(self.shape)
        self.has_guess = options.prior.guess is not None

        self.output_names = rig.state_names
        self.known_noise = known_variances("noise_var", options.noise_var, rig.state_dim)
        self.known_sensor_noise = known_variances("sensor_var", options.sensor_var, rig.state_dim)
        self.delays = read_delays(options.delay, rig.input_names, {})
        periods = read_angles(options.angles, rig.state_names)
        self.periods = np.array([periods.get(name, 0.0) for name in rig.state_names])
        self.state_periods = self.periods
        if not self.is_state_measured and (unknowns := self.belief.free.sum()) > MAX_PARAMETERS:
            raise InputError(
                f"A has {unknowns:,} unknown entries: with noisy sensors, use at most "
                f"{MAX_PARAMETERS}, and give the others as Prior(known=...)"
            )

    @cached_property
    def features(self) -> PointFunction:
        return self.rig.compiled("features", self._function, self.shape[1])

    @cached_property
    def compiled(self) -> CompiledModel:
        layout = step_layout(self.rig, self.delays)
        return CompiledModel("features", self.features, None, layout, self.size, self.delays)

    def behaviour(self, point: Array, parameters: Array) -> Array:
        return self.features(point[:, None])[:, 0]

    def features_of(self, run: Trajectory) -> Array:
        """NaN where a reading is missing, or the input that acts is from before the run."""
        unknown_input = np.full(self.rig.input_dim, np.nan)
        inputs = self.delays.acting(run.inputs, self.belief.mean, unknown_input)
        signals = self.signals_of(run)[:-1]
        arguments = self.layout.function_arguments(run.states[:-1].T, inputs.T, signals)
        rows = np.flatnonzero(np.isfinite(arguments).all(axis=0))
        values = np.full((len(run), self.shape[1]), np.nan)
        values[rows] = self.features.at_data(
            arguments[:, rows], lambda k: place(run, rows[k]), self.feature_names
        ).T
        return values


class RegressionDynamics(FeatureDynamics):
    """The sensors are exact, so each row of `A` is a regression on the same features."""

    is_regression = True
    reports_features = True

    @property
    def blocks(self) -> tuple[int, int]:
        rows, width = self.shape
        return rows, width


def _check_library_signals(features: Any, signals: tuple[str, ...]) -> None:
    """A library takes its signals by their places."""
    listed = getattr(getattr(features, "function", None), "exogenous", ())
    if listed != signals[: len(listed)]:
        raise InputError(
            f"the feature library has the signals {brief(list(listed))}, and the task "
            f"{brief(list(signals))}: begin the task's exogenous with the library's, in order"
        )


def _feature_names(features: Any, given: Sequence[str], width: int) -> tuple[str, ...]:
    listed = getattr(getattr(features, "function", None), "names", None)  # as a library has
    if not given and isinstance(listed, list | tuple) and len(listed) == width:
        given = listed
    names = names_of("feature_names", given or width, "phi")
    if len(names) != width:
        raise InputError(f"{len(names)} feature_names: give {width}, one a feature")
    return names
