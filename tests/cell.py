"""A lithium cell on fast charge. Its voltage feels the current at once, and its core is hidden."""

import collections

import numpy as np

from gym_taskexp import LQR, GreyBox, Parameter, Task

CHARGES = np.array([0.0, 0.05, 0.1, 0.3, 0.6, 0.8, 1.0])
OPEN_CIRCUIT = np.array([3.0, 3.35, 3.45, 3.6, 3.8, 3.97, 4.2])
NAMES = ("r0", "r1", "tau", "capacity", "core_heat", "core_resistance", "air_resistance")
Parameters = collections.namedtuple("Parameters", NAMES)
TRUTH = np.array([0.010, 0.016, 35.0, 2.3, 62.7, 1.94, 3.19])
SPREAD = TRUTH * [0.2, 0.2, 0.2, 0.05, 0.2, 0.2, 0.2]


def volts(x, current, r0):
    return np.interp(x[0], CHARGES, OPEN_CIRCUIT) + x[1] + r0 * current


def rates(x, u, p):
    to_surface = (x[2] - x[3]) / p.core_resistance
    return (
        u[0] / (3600 * p.capacity),
        (p.r1 * u[0] - x[1]) / p.tau,
        (u[0] * (p.r0 * u[0] + x[1]) - to_surface) / p.core_heat,
        (to_surface - (x[3] - 25) / p.air_resistance) / 4.5,
    )


CELL = Task(
    model=GreyBox(
        rates=rates,
        sample_time=12.0,
        parameters={
            name: Parameter(value, value / 4, value * 4, std=std)
            for name, value, std in zip(NAMES, TRUTH, SPREAD, strict=True)
        },
        measure=lambda x, u, p: (volts(x, u[0], p.r0), x[3]),
        outputs=["volts", "skin"],
        sensor_var=[0.002**2, 0.1**2],
        start_std=0.0,
    ),
    states=["charge", "polarisation", "core", "surface"],
    inputs=["current"],
    start=[0.1, 0.0, 25.0, 25.0],
    noise_var=0.0,
    horizon=40,
    power=None,
    bounds=(-20, 20),
    state_bounds={"core": (None, 40)},
    output_bounds={"volts": (3.0, 4.2)},
    cost=lambda x, u: 100 * (x[0] - 0.8) ** 2 + 1e-4 * u[0] ** 2,
    controller=LQR(),
)
