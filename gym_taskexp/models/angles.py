"""States and outputs that wrap. A period of 0 stands for one that does not."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, real_number, unknown
from gym_taskexp.compile import routine


def read_angles(angles: Any, names: Sequence[str]) -> dict[str, float]:
    """The period of each name in a task's `angles`."""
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


@routine
def shortest(difference: float, period: float) -> float:
    """`wrapped`, for one number in a kernel."""
    return difference - period * np.rint(difference / period) if period > 0 else difference
