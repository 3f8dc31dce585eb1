"""The row of *values* that the filter needs for one run, and which of them are unknown.

    θ               the model's parameters
    noise_var       the variance of each state's process noise
    sensor_var      the variance of each output's sensor noise
    first_state     the state at the run's first reading      ┐ the initial
    earlier_input   the input before that, taken as steady    ┘ conditions

An array of values has one such row for each run. `forward_pass` reads them in this order.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_taskexp.models.base import Dynamics

Indices = NDArray[np.int64]
NO_INDICES: Indices = np.zeros(0, dtype=np.int64)


class ValueLayout(NamedTuple):
    """The slice of each part of the row."""

    theta: slice
    noise_var: slice
    sensor_var: slice
    first_state: slice
    earlier_input: slice

    @classmethod
    def of(cls, dynamics: Dynamics) -> ValueLayout:
        dx = dynamics.layout.state_dim
        sizes = (dynamics.size, dx, dynamics.compiled.output_dim, dx, dynamics.layout.input_dim)
        edges = itertools.accumulate(sizes, initial=0)
        return cls(*(slice(start, stop) for start, stop in itertools.pairwise(edges)))

    @property
    def width(self) -> int:
        return int(self.earlier_input.stop)

    def is_parameter(self, indices: Indices) -> NDArray[np.bool_]:
        return np.less(indices, self.theta.stop)

    def is_variance(self, indices: Indices) -> NDArray[np.bool_]:
        return (indices >= self.noise_var.start) & (indices < self.sensor_var.stop)

    def is_initial_condition(self, indices: Indices) -> NDArray[np.bool_]:
        return np.greater_equal(indices, self.first_state.start)


class Unknowns(NamedTuple):
    """The values to estimate, as rising indices into the row.

    Attributes:
        shared: Those that all runs have in common: parameters, and then noise variances.
        nuisance: Those that each run has to itself: `per_run` parameters, and then its initial
            conditions.
    """

    shared: Indices
    nuisance: Indices
