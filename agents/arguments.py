"""Checks on the arguments that agents, `fit_logs` and `design_experiment` have in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from gym_taskexp.checks import InputError, brief
from gym_taskexp.task import Task


def check_task(task: Any) -> None:
    if not isinstance(task, Task):
        raise InputError(f"task is {brief(task)}: give a Task, such as env.unwrapped.task")


def check_can_explore(task: Any) -> None:
    check_task(task)
    task.check_control_problem(explores=True)


def true_or_false(name: str, value: Any) -> bool:
    if not (isinstance(value, int | np.integer | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} is {brief(value)}: give True or False")
    return bool(value)
