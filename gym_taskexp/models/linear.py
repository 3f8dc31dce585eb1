"""x' = A φ(x, u) + w: linear in its parameters, with every state measured."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import PointFunction, takes_step
from gym_taskexp.models.angles import read_angles
from gym_taskexp.models.base import Dynamics, known_variances
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import read_delays
from gym_taskexp.models.greybox import MAX_PARAMETERS
from gym_taskexp.models.layout import StepLayout
from gym_taskexp.prior import Prior
from gym_taskexp.rig import Rig, names_of
from gym_taskexp.sizes import check_sizes
from gym_taskexp.trajectory import Trajectory, place


class LinearDynamics(Dynamics):
    def __init__(
        self,
        rig: Rig,
        features: Any,
        names: Sequence[str],
        noise_var: ArrayLike | None,
        sensor_var: ArrayLike | None,
        delay: Any,
        angles: Any,
        prior: Prior,
    ) -> None:
        if callable(features) and takes_step(features):
            raise InputError("features takes three arguments: write it as features(x, u)")
        self.rig, self._function, width = rig, features, rig.probe("features", features)
        own_names = getattr(getattr(features, "function", None), "names", None)  # as a library has
        if not names and isinstance(own_names, list | tuple) and len(own_names) == width:
            names = own_names
        self.feature_names = names_of("feature_names", names or width, "phi")
        if len(self.feature_names) != width:
            raise InputError(f"{len(names)} feature_names: give {width}, one a feature")
        check_sizes(rig.state_dim, rig.input_dim, width, rig.horizon)
        self.shape, self.output_names = (rig.state_dim, width), rig.state_names
        self.parameter_names = tuple(
            f"{name} in {state}'" for state in rig.state_names for name in self.feature_names
        )
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.per_run = np.zeros(self.size, dtype=bool)
        self.belief, self.has_guess = prior.belief(self.shape), prior.guess is not None
        self.known_noise = known_variances("noise_var", noise_var, rig.state_dim)
        self.known_sensor_noise = known_variances("sensor_var", sensor_var, rig.state_dim)
        self.delays = read_delays(delay, rig.input_names, {})
        periods = read_angles(angles, rig.state_names)
        self.periods = np.array([periods.get(name, 0.0) for name in rig.state_names])
        self.state_periods = self.periods
        self.is_regression = self.is_state_measured
        if not self.is_state_measured and (free := self.belief.free.sum()) > MAX_PARAMETERS:
            raise InputError(
                f"A has {free:,} unknown entries: with noisy sensors, use at most "
                f"{MAX_PARAMETERS}, and give the others as Prior(known=...)"
            )

    @cached_property
    def features(self) -> PointFunction:
        return self.rig.compiled("features", self._function, self.shape[1])

    @cached_property
    def compiled(self) -> CompiledModel:
        rig = self.rig
        layout = StepLayout(rig.state_dim, rig.input_dim, queue_length=self.delays.longest)
        return CompiledModel("features", self.features, None, layout, self.size, self.delays)

    def behaviour(self, point: Array, parameters: Array) -> Array:
        return self.features(point[:, None])[:, 0]

    def features_of(self, run: Trajectory) -> Array:
        """NaN where a reading is missing, or the input that acts is from before the run."""
        unseen = np.full(self.rig.input_dim, np.nan)
        inputs = self.delays.acting(run.inputs, self.belief.mean, unseen)
        points = np.vstack([run.states[:-1].T, inputs.T])
        whole = np.flatnonzero(np.isfinite(points).all(axis=0))
        values = np.full((len(run), self.shape[1]), np.nan)
        where = functools.partial(place, run)
        values[whole] = self.features.at_data(
            points[:, whole], lambda k: where(whole[k]), self.feature_names
        ).T
        return values
