"""Two tanks, one above the other, of which only the lower has a sensor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.parametric.parametric_law import ParametricLaw
from gym_taskexp.models.greybox import GreyBox
from gym_taskexp.systems.base import System, View, rough
from gym_taskexp.task import Task

OVERFLOW = 30.0  # cm, the height of both tanks
IDLE = 3.0  # volts. The pump never stops, so the tanks never run dry.
FULL = 20.0
LEAST_DRAIN = 0.2  # a narrower one would overflow under the idle pump alone
SAMPLE_TIME = 2.0
LEVELS = (10.0, 14.0)
SWITCH_STEP = 30


def rates(x: Array, u: Array, p: Any) -> tuple[float, float]:
    # The tanks are equally wide, so what one loses the other gains. That fixes the hidden scale.
    between = p.upper_drain * math.sqrt(max(x[0], 0.0))
    return p.pump * u[0] - between, between - p.lower_drain * math.sqrt(max(x[1], 0.0))


def measure(x: Array, u: Array, p: Any) -> tuple[float]:
    return (x[1],)


def targets(h: int) -> tuple[float]:
    return (LEVELS[0] if h < SWITCH_STEP else LEVELS[1],)


def cost(x: Array, u: Array, h: int) -> float:
    return (x[1] - targets(h)[0]) ** 2 + 0.05 * (u[0] - IDLE) ** 2


def law(y: Array, gains: Array, memory: Array, h: int) -> tuple[float, float]:
    """PI. The integral is wound back by whatever the pump cannot give."""
    error = targets(h)[0] - y[0]
    wanted = IDLE + gains[0] * error + memory[0]
    given = min(max(wanted, IDLE), FULL)
    return given, memory[0] + SAMPLE_TIME * gains[1] * error + given - wanted


def system() -> System:
    """A pump that must hold the level of the lower tank.

    Dynamics: d upper/dt = pump u − upper_drain √upper and d lower/dt = upper_drain √upper −
        lower_drain √lower, in cm, sampled every 2 s, with noise of 0.05 cm a step on each.
    Action: u, from 3 to 20 V. Observation: the lower level with noise of 0.2 cm, then the shares
        of steps and of energy left. The upper level is hidden.
    Reward: −(lower − target)² − 0.05 (u − 3)². The target is 10 cm, and 14 cm from step 30.
    Start: both at 5 cm. End: after 60 steps.
    Bounds: neither tank may overflow. The simulator does not spill: the level just passes 30 cm.
    Sources: the numbers are ours, for a bench rig with tanks 30 cm high. The upper tank has the
        narrower drain, so it is the hidden level that would overflow first.
    """
    model = GreyBox(
        rates=rates,
        sample_time=SAMPLE_TIME,
        parameters={
            "pump": rough(0.27),
            "upper_drain": rough(0.6, LEAST_DRAIN),
            "lower_drain": rough(0.38, LEAST_DRAIN),
        },
        measure=measure,
        outputs=["lower"],
        sensor_var=0.04,
        start_std=0.0,
    )
    task = Task(
        model=model,
        cost=cost,
        states=["upper", "lower"],
        inputs=["volts"],
        horizon=60,
        power=36.0,
        bounds=(IDLE, FULL),
        state_bounds=(None, OVERFLOW),
        noise_var=0.0025,
        start=5.0,
        controller=ParametricLaw(law, low=(0.0, 0.0), high=(6.0, 0.4), memory=1),
    )
    return System(
        task,
        true_parameters=np.array([0.2, 0.45, 0.55]),
        episodes=3,
        view=View(traces=(1, 0), targets=targets, landmarks=(0.0,)),
    )
