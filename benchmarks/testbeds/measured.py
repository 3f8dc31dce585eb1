"""Logs of real rigs. They are not part of this repository, so environment variables name them."""

import os

from common.trials import CHECKOUT

from agents.lookup.references import load_module
from gym_taskexp import Task, Trajectory, read_logs

RACE_CAR_RUNS = 41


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
