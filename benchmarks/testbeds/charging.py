"""A lithium cell on fast charge, with a simulator in plain NumPy to judge runs by.

Its voltage feels the current at once, and its core's temperature has no sensor.
"""

import collections
import functools
from typing import Any

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task
from gym_taskexp.checks import Array

Parameters = collections.namedtuple(
    "Parameters", "r0 r1 tau capacity core_heat core_resistance air_resistance"
)
GUESS = Parameters(0.010, 0.016, 35.0, 2.3, 62.7, 1.94, 3.19)
RELATIVE_STD = Parameters(0.3, 0.3, 0.3, 0.05, 0.3, 0.3, 0.3)
CHARGES = np.array([0.0, 0.05, 0.1, 0.3, 0.6, 0.8, 1.0])
OPEN_CIRCUIT = np.array([3.0, 3.35, 3.45, 3.6, 3.8, 3.97, 4.2])
START = np.array([0.1, 0.0, 25.0, 25.0])
SAMPLE_TIME = 4.0
# The charge, the core's temperature, and the voltage.
LOWS = np.array([0.02, -np.inf, 3.0])
HIGHS = np.array([0.95, 40.0, 4.2])
_SUBSTEPS = 8


def _volts(x: Array, current: Any, p: Any) -> Any:
    return np.interp(x[0], CHARGES, OPEN_CIRCUIT) + x[1] + p.r0 * current


def _rates(x: Array, u: Array, p: Any) -> tuple[Any, ...]:
    to_surface = (x[2] - x[3]) / p.core_resistance
    return (
        u[0] / (3600 * p.capacity),
        (p.r1 * u[0] - x[1]) / p.tau,
        (u[0] * (p.r0 * u[0] + x[1]) - to_surface) / p.core_heat,
        (to_surface - (x[3] - 25) / p.air_resistance) / 4.5,
    )


@functools.cache
def charging_task() -> Task:
    """150 steps towards a charge of 80%."""
    parameters = {
        name: Parameter(guess, guess / 4, guess * 4, std=share * guess)
        for name, guess, share in zip(GUESS._fields, GUESS, RELATIVE_STD, strict=True)
    }
    model = GreyBox(
        rates=_rates,
        sample_time=SAMPLE_TIME,
        parameters=parameters,
        measure=lambda x, u, p: (_volts(x, u[0], p), x[3]),
        outputs=["volts", "surface"],
        sensor_var=[0.002**2, 0.1**2],
        start_std=0.0,
    )
    return Task(
        model=model,
        states=["charge", "polarisation", "core", "surface"],
        inputs=["current"],
        start=START,
        noise_var=0.0,
        horizon=150,
        power=None,
        bounds=(-20, 20),
        state_bounds={"charge": (LOWS[0], HIGHS[0]), "core": (None, HIGHS[1])},
        output_bounds={"volts": (LOWS[2], HIGHS[2])},
        cost=lambda x, u: 100 * (x[0] - 0.8) ** 2 + 1e-4 * u[0] ** 2,
        controller=LQR(),
    )


def overshoots(truths: Array, currents: Array) -> Array:
    """How far the charge, the core and the voltage get past a bound (n × 3). Inside is below 0.

    `truths` is n × parameters, and `currents` is steps × (1 or n). The voltage counts at both ends
    of each step, and the integrator is the midpoint rule.
    """
    p = Parameters(*truths.T)
    x = np.outer(START, np.ones(len(truths)))
    dt = SAMPLE_TIME / _SUBSTEPS
    seen = []
    for current in currents:
        seen.append([x[0], x[2], _volts(x, current, p)])
        for _ in range(_SUBSTEPS):
            middle = x + dt / 2 * np.array(_rates(x, [current], p))
            x = x + dt * np.array(_rates(middle, [current], p))
        seen.append([x[0], x[2], _volts(x, current, p)])
    return np.maximum(LOWS - np.min(seen, axis=0).T, np.max(seen, axis=0).T - HIGHS)
