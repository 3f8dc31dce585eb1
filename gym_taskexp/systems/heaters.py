"""Two heaters on one board, each seen only through a slow sensor."""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.synthesis import LQR
from gym_taskexp.models.greybox import GreyBox
from gym_taskexp.systems.base import System, View, rough
from gym_taskexp.task import Task

ROOM = 21.0
RISES = (24.0, 14.0)
RAMP_STEPS = 100


def rates(x: Array, u: Array, p: Any) -> tuple[float, ...]:
    across = p.coupling * (x[0] - x[1])
    return (
        p.gain1 * u[0] - p.loss * (x[0] - ROOM) - across,
        p.gain2 * u[1] - p.loss * (x[1] - ROOM) + across,
        (x[0] - x[2]) / p.lag,
        (x[1] - x[3]) / p.lag,
    )


def measure(x: Array, u: Array, p: Any) -> tuple[float, float]:
    return x[2], x[3]


def targets(h: int) -> tuple[float, float]:
    share = min(h / RAMP_STEPS, 1.0)
    return ROOM + share * RISES[0], ROOM + share * RISES[1]


def cost(x: Array, u: Array, h: int) -> float:
    first, second = targets(h)
    return (x[2] - first) ** 2 + (x[3] - second) ** 2 + 0.02 * (u[0] ** 2 + u[1] ** 2)


def system() -> System:
    """A board whose two sensors must follow a ramp.

    Dynamics: dHᵢ/dt = gainᵢ Qᵢ − loss (Hᵢ − 21) − coupling (Hᵢ − Hⱼ) and dTᵢ/dt = (Hᵢ − Tᵢ) / lag,
        sampled every 4 s, with no process noise.
    Action: Q₁ and Q₂, from 0 to 100. Observation: T₁ and T₂ with noise of 0.1 °C, then the shares
        of steps and of energy left. The heaters' own temperatures H are hidden.
    Reward: −‖T − target‖² − 0.02 ‖Q‖². The targets rise by 24 and 14 °C over 100 steps, and hold.
    Start: 21 °C. End: after 150 steps.
    Sources: the numbers are those of the `tclab` package's simulator. The guesses are ours.
    """
    model = GreyBox(
        rates=rates,
        sample_time=4.0,
        parameters={
            "gain1": rough(0.046),
            "gain2": rough(0.012),
            "loss": rough(0.066),
            "coupling": rough(0.0068),
            "lag": rough(190.0),
        },
        measure=measure,
        outputs=["T1", "T2"],
        sensor_var=0.01,
        start_std=0.0,
    )
    task = Task(
        model=model,
        cost=cost,
        states=["H1", "H2", "T1", "T2"],
        inputs=["Q1", "Q2"],
        horizon=150,
        power=2500.0,
        bounds=(0.0, 100.0),
        noise_var=0.0,
        start=ROOM,
        controller=LQR(),
    )
    return System(
        task,
        true_parameters=np.array([200 / 5720, 100 / 5720, 1 / 20, 1 / 100, 140.0]),
        episodes=3,
        view=View(traces=(2, 3, 0, 1), targets=targets),
    )
