"""Logs of real rigs. They are not part of this repository, so environment variables name them."""

import math
import os

from common.trials import CHECKOUT

from agents.lookup.references import load_module
from gym_taskexp import GreyBox, Parameter, Task, Trajectory, read_logs
from gym_taskexp.checks import Array

RACE_CAR_RUNS = 41
RACE_CAR_SAMPLE_TIME = 0.025
BICYCLE_GUESSES = {
    "wheelbase": Parameter(0.3, 0.1, 2),
    "offset": Parameter(0.0, -0.3, 0.3),
    "gain": Parameter(1.0, 0.2, 3),
    "lag": Parameter(0.3, 0.02, 5),
}


def heater_log() -> Trajectory | None:
    """The file that HEATER_LOG names, with the columns Time, T1 and Q1. None if it is not set."""
    if "HEATER_LOG" not in os.environ:
        return None
    return read_logs(os.environ["HEATER_LOG"], ["T1"], ["Q1"], time="Time")[0]


def race_car_logs() -> list[Trajectory] | None:
    """The F1TENTH logs of Kochdumper and Bak (2022), from RACE_CAR. None if it is not set."""
    if "RACE_CAR" not in os.environ:
        return None
    folders = [f"{os.environ['RACE_CAR']}/measurement_{n + 1}" for n in range(RACE_CAR_RUNS)]
    states = [f"trajectory.csv:{column}" for column in range(4)]
    inputs = [f"input.csv:{column}" for column in range(2)]
    return read_logs(folders, states, inputs)


def race_car_task() -> Task:
    """The task with which the tests fit those logs."""
    return load_module(str(CHECKOUT / "tests/offline/real_rigs.py")).race_car


def bicycle_rates(x: Array, u: Array, p: Array) -> tuple[float, ...]:
    heading, speed = x[2], x[3]
    wheelbase, offset, gain, lag = p
    turning = speed * math.tan(u[0] + offset) / wheelbase
    acceleration = (gain * u[1] - speed) / lag
    return speed * math.cos(heading), speed * math.sin(heading), turning, acceleration


def bicycle_task() -> Task:
    """The race car as a kinematic bicycle, to fit alone."""
    model = GreyBox(
        rates=bicycle_rates, sample_time=RACE_CAR_SAMPLE_TIME, parameters=BICYCLE_GUESSES
    )
    return Task(model=model, states=["x", "y", "heading", "speed"], inputs=["steering", "desired"])
