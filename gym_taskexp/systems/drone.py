"""Three double integrators under gravity."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.synthesis import LQR
from gym_taskexp.systems.base import NOISE_VAR, POWER, PaperSettings, System, View
from gym_taskexp.task import Task

STATES = ("x", "y", "z", "vx", "vy", "vz")
INPUTS = ("ux", "uy", "uz")


def features(x: Array, u: Array) -> tuple[float, ...]:
    return (x[0], x[1], x[2], x[3], x[4], x[5], u[0], u[1], u[2], 1.0)


def cost(x: Array, u: Array) -> float:
    distance = x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    return 0.02 * distance + 0.2 * u[0] ** 2 + u[1] ** 2 + u[2] ** 2


def system() -> System:
    """A point mass that must hover at the origin.

    Dynamics: position' = position + 0.1 velocity + w; velocity' = velocity + 0.1 u + w, less
        0.98 on the vertical.
    Action: three thrusts. Observation: position, velocity, then the shares of steps and of energy
        left.
    Reward: −0.02 ‖x‖² − 0.2 u₁² − u₂² − u₃². Start: 0. End: after 50 steps.
    Sources: the exact optimal cost is 1704.135; the authors' closed form gives 1959.04.
    """
    task = Task(
        features=features,
        cost=cost,
        states=STATES,
        inputs=INPUTS,
        feature_names=(*STATES, *INPUTS, "1"),
        horizon=50,
        power=POWER,
        noise_var=NOISE_VAR,
        controller=LQR(),
    )
    matrix = np.eye(6, 10) + 0.1 * np.eye(6, 10, k=3)
    matrix[5, 9] = -0.98
    return System(
        task,
        true_parameters=matrix,
        episodes=50,
        paper=PaperSettings(10, 5, 20, hessian="exact", epoch_opening="uniform"),
        view=View(across=0, up=2, goal=(0.0, 0.0), span=20.0),
    )
