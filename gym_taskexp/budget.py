"""What an input may be: within its bounds, and within the energy left."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.native import inner_kernel


class InputLimits(NamedTuple):
    """Bounds on each input. Energy is measured from `rest`, the allowed input nearest to zero."""

    low: Array
    high: Array
    rest: Array

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def peak_power(self) -> float:
        """The most energy that one step can spend within the bounds."""
        return float(np.sum(np.maximum(self.high - self.rest, self.rest - self.low) ** 2))

    def clip(self, inputs: Array) -> Array:
        """`inputs` (… × du) within the bounds."""
        return np.minimum(np.maximum(inputs, self.low), self.high)

    def energy(self, inputs: Array) -> float:
        return float(np.sum((inputs - self.rest) ** 2))


def input_limits(bounds: tuple[ArrayLike, ArrayLike] | None, input_dim: int) -> InputLimits:
    pair = (-np.inf, np.inf) if bounds is None else bounds
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"bounds is {brief(bounds)}: give (low, high)")
    low, high = (float_array("each side of bounds", side, (input_dim,)) for side in pair)
    if not (low < high).all():
        raise InputError(f"bounds is {brief(bounds)}: give (low, high) with each low below high")
    return InputLimits(low, high, np.clip(0.0, low, high))


@inner_kernel
def admit(action: Array, low: Array, high: Array, rest: Array, energy: float) -> float:
    """Clip `action` in place, scale it down if it would overdraw, and return the energy left."""
    largest = 0.0
    for i in range(len(action)):
        action[i] = min(max(action[i], low[i]), high[i])
        largest = max(largest, abs(action[i] - rest[i]))
    if largest == 0.0 or energy == np.inf:
        return energy
    # Divided by the largest entry, so that a huge action keeps its direction and cannot overflow.
    relative = 0.0
    for i in range(len(action)):
        relative += ((action[i] - rest[i]) / largest) ** 2
    spent = relative * largest * largest
    if spent <= energy:
        return energy - spent
    for i in range(len(action)):
        action[i] = rest[i] + (action[i] - rest[i]) / largest * math.sqrt(energy / relative)
    return 0.0
