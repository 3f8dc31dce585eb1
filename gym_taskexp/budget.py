"""What an input may be: within its bounds, near the last one, and within the energy left."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array
from gym_taskexp.compile import inner_kernel, routine

_BISECTIONS = 40
# The rows of a table of limits, which has a column for each input.
LOW, HIGH, REST, CHANGE = range(4)


class InputLimits(NamedTuple):
    """Bounds on each input. Energy is measured from `rest`, the input at which the rig rests."""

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


def input_limits(
    bounds: tuple[ArrayLike, ArrayLike] | None, input_dim: int, nominal: ArrayLike | None = None
) -> InputLimits:
    pair = (-np.inf, np.inf) if bounds is None else bounds
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"bounds is {brief(bounds)}: give (low, high)")
    low, high = (float_array("each side of bounds", side, (input_dim,)) for side in pair)
    if not (low < high).all():
        fix = "give (low, high) with each low below high"
        if (low == high).any():
            fix += ", and list a signal that nobody can set in exogenous, not in inputs"
        raise InputError(f"bounds is {brief(bounds)}: {fix}")
    if nominal is None:
        return InputLimits(low, high, np.clip(0.0, low, high))
    rest = float_array("nominal_input", nominal, (input_dim,))
    if not (np.isfinite(rest) & (low <= rest) & (rest <= high)).all():
        raise InputError(f"nominal_input is {brief(nominal)}: give finite inputs within the bounds")
    return InputLimits(low, high, rest)


def change_limits(max_change: ArrayLike | None, input_dim: int) -> Array:
    changes = float_array("max_change", np.inf if max_change is None else max_change, (input_dim,))
    if not (changes > 0).all() or isinstance(max_change, bool):
        raise InputError(f"max_change is {brief(max_change)}: give numbers above 0, or inf for any")
    return changes


@routine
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


@inner_kernel
def admit_after(
    action: Array, last: Array, limits: Array, energy: float, steps_after: int
) -> float:
    """As `admit`, for an input that follows `last`. `limits` has rows low, high, rest and change.

    An input cannot drop to rest at once, so it must leave the energy that ramping down will take.
    """
    low = limits[LOW]
    high = limits[HIGH]
    rest = limits[REST]
    change = limits[CHANGE]
    may_jump = True
    for i in range(len(action)):
        may_jump &= change[i] == np.inf
    if may_jump:
        return float(admit(action, low, high, rest, energy))

    affordable = math.sqrt(energy)
    for i in range(len(action)):
        value = min(max(action[i], rest[i] - affordable), rest[i] + affordable)
        value = min(max(value, last[i] - change[i]), last[i] + change[i])
        action[i] = min(max(value, low[i]), high[i])
    if energy == np.inf:
        return energy

    if _committed_energy(action, last, limits, 1.0, steps_after) > energy:
        # Bisects by hand, since a kernel cannot call SciPy.
        share = 0.0
        too_much = 1.0
        for _ in range(_BISECTIONS):
            middle = (share + too_much) / 2
            if _committed_energy(action, last, limits, middle, steps_after) > energy:
                too_much = middle
            else:
                share = middle
        for i in range(len(action)):
            action[i] = _eased(action[i], last[i], rest[i], change[i], share)
    for i in range(len(action)):
        energy -= (action[i] - rest[i]) ** 2
    return max(energy, 0.0)


@routine
def _eased(wanted: float, last: float, rest: float, change: float, share: float) -> float:
    """`share` of the way to `wanted`, from the input nearest to rest that may follow `last`."""
    calmest = min(max(rest, last - change), last + change)
    return calmest + share * (wanted - calmest)


@routine
def _committed_energy(
    action: Array, last: Array, limits: Array, share: float, steps_after: int
) -> float:
    """The energy of the eased input, and of the steepest ramp from it towards rest.

    From a distance s, in n steps of c, the ramp takes Σₖ (s − k c)².
    """
    total = 0.0
    for i in range(len(action)):
        rest = limits[REST, i]
        c = limits[CHANGE, i]
        s = abs(_eased(action[i], last[i], rest, c, share) - rest)
        total += s * s
        if s > c:
            n = min(np.floor(s / c), steps_after)
            total += n * (s * s - s * c * (n + 1))
            total += c * c * n * (n + 1) * (2 * n + 1) / 6
    return total
