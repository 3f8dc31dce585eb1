"""Any physical model's output-error fit by SciPy: `least_squares` over a Runge-Kutta free run.

It shares the task's functions, guesses and bounds, and none of the library's code.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy.optimize import least_squares

from gym_taskexp import Task
from gym_taskexp.checks import Array


class Log(NamedTuple):
    """A row for each reading. `drive` has the input, and then any signals."""

    times: Array
    drive: Array
    readings: Array


class Simulator:
    """A task with one input and one output, stepped in at most `longest_step`."""

    def __init__(self, task: Task, rates: Callable, measure: Callable, longest_step: float) -> None:
        self._task = task
        self._functions = numba.njit(rates), numba.njit(measure)
        self._longest_step = longest_step

    def errors(self, log: Log, parameters: Array, first_state: Array) -> Array:
        """The free run less the readings."""
        ramps = np.diff(log.drive, axis=0) * self._task.is_interpolated
        steps = np.diff(log.times)
        outputs = _free_run(
            *self._functions, parameters, first_state, steps, log.drive, ramps, self._longest_step
        )
        return np.nan_to_num(outputs - log.readings, nan=1e6).clip(-1e6, 1e6)

    def fit(self, log: Log) -> tuple[Array, Array]:
        """The parameters and the first state, which is the task's start if that is known."""
        model = self._task.model
        guess, low, high = np.array([(p.guess, p.low, p.high) for p in model.parameters.values()]).T
        start = np.zeros(self._task.state_dim) + self._task.start
        free = np.full(len(start) if model.start_std is None else 0, np.inf)

        def parts(unknowns: Array) -> tuple[Array, Array]:
            return unknowns[: len(guess)], unknowns[len(guess) :] if len(free) else start

        result = least_squares(
            lambda unknowns: self.errors(log, *parts(unknowns)),
            np.append(guess, start[: len(free)]),
            bounds=(np.append(low, -free), np.append(high, free)),
            x_scale="jac",
        )
        return parts(result.x)


@numba.njit
def _free_run(rates, measure, p, x, steps, drive, ramps, longest_step):
    def slope(x, row, share):
        values = drive[row] + share * ramps[row]
        return np.array(rates(x, values[:1], p, values[1:]))

    outputs = np.empty(len(drive))
    outputs[0] = measure(x, drive[0, :1], p)[0]
    for row, step in enumerate(steps):
        count = int(np.ceil(step / longest_step))
        for k in range(count):
            h = step / count
            k1 = slope(x, row, k / count)
            k2 = slope(x + h / 2 * k1, row, (k + 0.5) / count)
            k3 = slope(x + h / 2 * k2, row, (k + 0.5) / count)
            k4 = slope(x + h * k3, row, (k + 1) / count)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        outputs[row + 1] = measure(x, drive[row + 1, :1], p)[0]
    return outputs
