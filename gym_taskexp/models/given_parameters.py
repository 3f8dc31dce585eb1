"""From the parameters that a user gives, in order or by name, to θ."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, finite_array, unknown
from gym_taskexp.models.base import Dynamics


def given_parameters(
    dynamics: Dynamics,
    label: str,
    given: ArrayLike | Mapping[str, float],
    defaults: Array | None = None,
) -> Array:
    """θ in the model's shape. Names left out take `defaults`, or their held values."""
    names = dynamics.parameter_names
    if isinstance(given, Mapping):
        for name in given.keys() - set(names):
            raise unknown(f"name in {label}", name, names)
        if defaults is None:
            defaults = np.where(dynamics.belief.free, np.nan, dynamics.belief.mean)
        values = dict(zip(names, defaults.ravel(), strict=True))
        if missing := [n for n, value in values.items() if n not in given and np.isnan(value)]:
            raise InputError(f"{label} leaves out {brief(missing)}: give a value for each")
        values |= {n: finite_array(f"{n} in {label}", v, ()) for n, v in given.items()}
        given = np.reshape(list(values.values()), dynamics.shape)
    parameters = finite_array(label, given, dynamics.shape)
    delays = dynamics.delays
    for index in delays.named[delays.named >= 0]:
        if not 0 <= parameters.flat[index] <= delays.longest:
            raise InputError(
                f"the true delay {names[index]} is {parameters.flat[index]:g}: "
                f"give 0 to {delays.longest} steps, or widen its bounds"
            )
    return parameters
