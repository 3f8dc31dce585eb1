"""Dead times and angles, which either kind of model may have."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, real_number, unknown
from gym_taskexp.native import inner_kernel

MAX_DELAY = 1_000


class Delays(NamedTuple):
    """Each input's dead time in steps: `fixed`, or the parameter at `named` if that is not −1.

    Between whole steps, the input that acts is interpolated. None is beyond `longest`.
    """

    fixed: Array
    named: Array
    longest: int

    def at(self, parameters: Array) -> Array:
        steps = np.where(self.named < 0, self.fixed, parameters.ravel()[self.named])
        return steps.clip(0, self.longest)

    def acting(self, inputs: Array, parameters: Array, earlier: Array) -> Array:
        """The inputs (n × du) as they act, if `earlier` was held before the first."""
        if not self.longest:
            return inputs
        steps = np.arange(-1, len(inputs))
        columns = zip(inputs.T, self.at(parameters), earlier, strict=True)
        return np.column_stack([np.interp(steps[1:] - d, steps, [e, *u]) for u, d, e in columns])


def read_delays(
    delay: Any, inputs: Sequence[str], ranges: Mapping[str, tuple[float, float]]
) -> Delays:
    """`ranges` has the bounds of each parameter that may be named, in order."""
    if isinstance(delay, Mapping):
        for name in delay.keys() - set(inputs):
            raise unknown("input in delay", name, inputs)
        delay = [delay.get(name, 0) for name in inputs]
    each = (
        list(delay) if isinstance(delay, list | tuple) or np.ndim(delay) else [delay] * len(inputs)
    )
    if len(each) != len(inputs):
        raise InputError(
            f"delay is {brief(delay)}: give one, or one for each of {len(inputs)} inputs"
        )
    fixed, index, longest = np.zeros(len(each)), np.full(len(each), -1), 0.0
    for i, value in enumerate(each):
        if not isinstance(value, str):
            fixed[i] = most = real_number("delay", value, allow_zero=True)
            if most > MAX_DELAY:
                raise InputError(f"delay is {brief(value)}: give at most {MAX_DELAY:,} steps")
        elif not ranges:
            raise InputError(f"delay is {value!r}: give steps, as only a GreyBox names parameters")
        elif value not in ranges:
            raise unknown("parameter in delay", value, ranges)
        else:
            index[i], (least, most) = list(ranges).index(value), ranges[value]
            if least < 0 or most > MAX_DELAY:
                raise InputError(
                    f"the delay {value} may be from {least:g} to {most:g}: give it bounds "
                    f"within 0 and {MAX_DELAY:,} steps, such as Parameter(2, 0, 20)"
                )
        longest = max(longest, most)
    return Delays(fixed, index, math.ceil(longest))


def read_angles(angles: Any, names: Sequence[str]) -> dict[str, float]:
    if isinstance(angles, str):
        angles = [angles]
    if isinstance(angles, list | tuple) and all(isinstance(name, str) for name in angles):
        angles = dict.fromkeys(angles, 2 * math.pi)
    if not isinstance(angles, Mapping):
        raise InputError(f"angles is {brief(angles)}: give names and periods, as in {{'yaw': 360}}")
    for name in angles.keys() - set(names):
        raise unknown("state or output in angles", name, dict.fromkeys(names))
    return {name: real_number(f"the period of {name}", angles[name]) for name in angles}


def wrapped(differences: Array, periods: Array) -> Array:
    """`differences` (… × len(periods)), each the shortest way round where it has a period."""
    if not periods.any():
        return differences
    return differences - periods * np.rint(differences / np.where(periods > 0, periods, np.inf))


@inner_kernel
def shortest(difference: float, period: float) -> float:
    """`wrapped`, for one number in a kernel."""
    return difference - period * np.rint(difference / period) if period > 0 else difference
