"""The coordinates in which the optimiser steps, and how far a step may go.

A step of 1 moves a value by its unit, as `Likelihood.units` gives it. A parameter that keeps its
sign moves in asinh(θ / knee), and so by factors. Any other value moves in a straight line.
"""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.likelihood import Likelihood

_LONGEST_LOG_STEP = 1.5  # so a parameter that keeps its sign changes by at most e to this power
# A step multiplies a variance by a factor between these.
_LEAST_VARIANCE_FACTOR = 0.03
_MOST_VARIANCE_FACTOR = 1000.0
_NOISE_FLOOR = 1e-7  # of each state's scale
_ROUNDING = 1e-12


class StepCoordinates:
    """Arrays of values, units and steps all have a row for each run."""

    def __init__(self, likelihood: Likelihood) -> None:
        layout = likelihood.layout
        self._low = np.full(layout.width, -np.inf)
        self._low[layout.theta] = likelihood.dynamics.low
        self._low[layout.noise_var] = _NOISE_FLOOR**2 * likelihood.noise_scale
        self._low[layout.sensor_var] = likelihood.sensor_floor
        self._high = likelihood.high
        self._is_logarithmic = np.zeros(layout.width, dtype=bool)
        self._is_logarithmic[layout.theta] = likelihood.keeps_sign
        self._knee = np.ones(layout.width)
        self._knee[layout.theta] = likelihood.knee

        is_variance = layout.is_variance(np.arange(layout.width))
        self._bounds = np.array([self._low, self._high])[:, None]
        self._log_bounds = np.arcsinh(self._bounds / self._knee)
        self._longest_down = np.where(is_variance, _LEAST_VARIANCE_FACTOR - 1, -np.inf)
        self._longest_down[self._is_logarithmic] = -_LONGEST_LOG_STEP
        self._longest_up = np.where(is_variance, _MOST_VARIANCE_FACTOR - 1, np.inf)
        self._longest_up[self._is_logarithmic] = _LONGEST_LOG_STEP

    def step_limits(self, values: Array, units: Array) -> tuple[Array, Array]:
        """The longest step down, and the longest step up."""
        with np.errstate(all="ignore"):
            linear = (self._bounds - values) / units
        linear[np.isnan(linear)] = 0.0
        logarithmic = self._log_bounds - np.arcsinh(values / self._knee)
        to_bounds = np.where(self._is_logarithmic, logarithmic, linear)
        down, up = to_bounds.clip(self._longest_down, self._longest_up)
        return down, up

    def moved(self, values: Array, steps: Array, units: Array) -> Array:
        """The values after `steps`. One that does not step keeps its exact value."""
        logarithms = np.arcsinh(values / self._knee) + steps * self._is_logarithmic
        by_factors = self._knee * np.sinh(logarithms)
        moved = np.where(self._is_logarithmic, by_factors, values + steps * units)
        for bound in (self._low, self._high):  # so that a step to a bound lands on it
            moved = np.where(np.abs(moved - bound) < _ROUNDING * units, bound, moved)
        return np.where(steps == 0, values, moved.clip(self._low, self._high))
