"""What a controller in service is given at each call, and what it keeps until the next."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, float_array, whole_number
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course, Signals

_LAST_STEP = 2**62  # kernels count steps in 64 bits


class Call(NamedTuple):
    """What one call of a controller leaves for the next. Arrays have one column a rig.

    Attributes:
        step: Its `h`.
        course: The exogenous signals, with all the news so far.
        readings: What the law was given.
        memory: What the law returned for the next step.
    """

    step: int
    course: Course
    readings: Array
    memory: Any


def checked_step(h: Any) -> int:
    if type(h) is int and 0 <= h < _LAST_STEP:  # the usual case, at less cost
        return h
    return min(whole_number("h", h), _LAST_STEP)


def checked_reading(task: ControlProblem, given: ArrayLike) -> Array:
    """A fresh vector, in which NaN is a missing reading."""
    name = "the state" if task.dynamics.reads_state else "the reading"
    shape = (task.output_dim,)
    reading = float_array(name, given)
    if reading.ndim == 0 and shape == (1,):
        reading = reading.reshape(shape)
    if reading.shape != shape:
        raise InputError(f"{name} has shape {reading.shape}: give an array of shape {shape}")
    if any(map(math.isinf, reading.tolist())):
        raise InputError(
            f"{name} is {brief(reading)}: give finite numbers, and NaN for one that is missing"
        )
    return reading


def checked_readings(task: ControlProblem, given: ArrayLike) -> Array:
    """A fresh array with one row a rig. That of a rig which has diverged may be infinite."""
    readings = float_array("the readings", given)
    if readings.ndim != 2 or readings.shape[1] != task.output_dim:
        raise InputError(
            f"the readings have shape {readings.shape}: "
            f"give shape (n, {task.output_dim}), with one row a rig"
        )
    return readings


def course_after(
    task: ControlProblem, last: Call | None, step: int, news: Signals | None
) -> Course:
    """The course that the `last` call left, or else the usual one, once it is told the `news`."""
    return (task.course if last is None else last.course).told(step, news)


def check_rigs(remembered: int, given: int) -> None:
    if remembered != given:
        raise InputError(
            f"the controller remembers {remembered} rigs, and got readings of {given}: "
            "start again with h = 0"
        )


def bridged(task: ControlProblem, readings: Array, last: Call | None) -> Array:
    """`readings` (dy × n), with the last one of its sensor in place of each that is missing.

    A sensor that has given none yet is taken to read as it would at the task's start.
    """
    is_missing = np.isnan(readings)
    if not is_missing.any():
        return readings
    if last is not None and last.readings.shape == readings.shape:
        return np.where(is_missing, last.readings, readings)
    return np.where(is_missing, first_reading(task), readings)


def first_reading(task: ControlProblem) -> Array:
    """The reading (dy × 1) to expect at the task's start, at the guess of the parameters."""
    dynamics = task.dynamics
    start = dynamics.full_states(dynamics.start_moments[0][:, None])
    return dynamics.measure(start, dynamics.belief.mean)
