"""A lithium cell on fast charge, with a simulator in plain NumPy to judge runs by.

Its voltage feels the current at once, and its core's temperature has no sensor.
"""

import collections
import functools

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task
from gym_taskexp.checks import Array
from testbeds.processes import cell_rates, cell_sensors

Parameters = collections.namedtuple("Parameters", "r0 r1 tau capacity c_core r_core r_air")
GUESS = Parameters(0.010, 0.016, 35.0, 2.3, 62.7, 1.94, 3.19)
RELATIVE_STD = Parameters(0.3, 0.3, 0.3, 0.05, 0.3, 0.3, 0.3)
START = np.array([0.1, 0.0, 25.0, 25.0])
SAMPLE_TIME = 4.0
# The charge, the core's temperature, and the voltage.
LOWS = np.array([0.02, -np.inf, 3.0])
HIGHS = np.array([0.95, 40.0, 4.2])
_SUBSTEPS = 8


@functools.cache
def charging_task() -> Task:
    """150 steps towards a charge of 80%."""
    parameters = {
        name: Parameter(guess, guess / 4, guess * 4, std=share * guess)
        for name, guess, share in zip(GUESS._fields, GUESS, RELATIVE_STD, strict=True)
    }
    model = GreyBox(
        rates=cell_rates,
        sample_time=SAMPLE_TIME,
        parameters=parameters,
        measure=cell_sensors,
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
        seen.append([x[0], x[2], cell_sensors(x, [current], p)[0]])
        for _ in range(_SUBSTEPS):
            middle = x + dt / 2 * np.array(cell_rates(x, [current], p))
            x = x + dt * np.array(cell_rates(middle, [current], p))
        seen.append([x[0], x[2], cell_sensors(x, [current], p)[0]])
    return np.maximum(LOWS - np.min(seen, axis=0).T, np.max(seen, axis=0).T - HIGHS)
